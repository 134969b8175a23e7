// A model's arrays. They are borrowed: they must be finite, and outlive the design unchanged.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "linalg/types.h"

namespace lmmcore {

// At most one entry a row: values[i] (null: 1) in column start + codes[i], or none for code -1.
struct Indicators {
  int start;
  const int32_t* codes;
  const double* values;
};

// dense[j] (null: ones) is column positions[j], ascending. The other columns are the sum of `sparse`.
struct Columns {
  int num_columns = 0;
  std::vector<int> positions;
  std::vector<const double*> dense;
  std::vector<Indicators> sparse;

  void append(const double* column) {
    positions.push_back(num_columns++);
    dense.push_back(column);
  }
};

struct TermSpec {
  std::string name;
  const int32_t* codes;  // every level in [0, num_levels) occurs
  int num_levels;
  std::vector<const double*> columns;  // null: ones
  std::string structure = "us";
  bool homogeneous = false;
};

struct DesignSpec {
  Index num_rows = 0;
  Columns fixed;
  std::vector<TermSpec> terms;
  const double* weights = nullptr;  // positive
  std::optional<double> sigma;      // the residual standard deviation, if it is known
  // For rows that are a compressed form of more: how many those were, and the sum of their log weights.
  Index num_compressed = 0;
  double compressed_log_weights = 0;
};

}  // namespace lmmcore
