// A model's arrays. They are borrowed: they must be finite, and outlive the design unchanged.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <optional>
#include <ranges>
#include <string>
#include <vector>

#include "linalg/sparse_rows.h"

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

// A term of D = sum of theta_j B_j. Terms that use one number j share theta_j.
struct BasisMatrix {
  int parameter;
  Matrix matrix;
};

// How much the levels of a grouping say about their effects. A level's size is the sum of its weighted
// squares in the conditioned columns, which for an unweighted intercept is its number of rows.
struct LevelSizes {
  double effective_count = 0;  // (sum of sizes)^2 / (sum of squared sizes): the levels, less for uneven ones
  double least = 1, greatest = 1;
};

class KnownLevels;

// The numbers of a row's entries. Without starts, each row has one.
inline auto entries_of(const int64_t* starts, Index row) {
  return std::views::iota(starts ? starts[row] : row, starts ? starts[row + 1] : row + 1);
}

// An entry adds its columns times the effects of its level to its row.
struct TermSpec {
  std::string name;
  const int32_t* codes;  // by entry; every level occurs, unless there are `starts` or `known`
  int num_levels;
  std::vector<const double*> columns;  // by entry; null: ones
  std::string structure = "us";
  bool homogeneous = false;
  std::vector<BasisMatrix> basis = {};            // for the structure "linear"
  std::shared_ptr<const KnownLevels> known = {};  // the effects then have covariance known (x) D
  const int64_t* starts = nullptr;                // row i has the entries [starts[i], starts[i + 1])
  bool is_turned = false;                         // its levels are the eigenvectors of a known covariance

  Index num_entries(Index num_rows) const { return starts ? starts[num_rows] : num_rows; }
  // Whether each row has one level, and the levels are independent.
  bool is_plain() const { return !known && !starts; }
};

// The residuals' covariance is sigma^2 s_i s_j C_ij / sqrt(w_i w_j). Each s is a scale for the row's stratum,
// times exp(x'delta) for its covariates x.
struct ResidualSpec {
  std::string structure = {};  // of C within a group, as in covariance/residual/; empty for none
  const int32_t* groups = nullptr;
  int num_groups = 0;
  const double* times = nullptr;  // distinct within a group; with visits, 0, ..., num_visits - 1
  int num_visits = 0;
  const int32_t* strata = nullptr;
  int num_strata = 1;
  const int32_t* arms = nullptr;  // constant within a group; C has its own parameters in each
  int num_arms = 1;
  std::vector<const double*> covariates = {};
  std::vector<const double*> coordinates = {};  // for "sp_exp", if there are several; else they are the times
  int ar_order = 0, ma_order = 0;               // for "arma"
  std::shared_ptr<const SparseRows> known = {};  // for "known": C, in which a row's time is its place

  bool is_plain() const { return !groups && !strata && covariates.empty(); }
  // Whether C depends on the distances between the rows.
  bool has_distances() const { return structure == "ar1" || structure == "sp_exp" || structure == "arma"; }
};

enum class EngineKind { henderson, marginal, spectral, sharded, iterative };

// How a spec's rows stand to the model's. A shard has some of them, and shares no level or residual group
// with another shard. An outline has a few made-up rows with the cross-products of all. Its terms have the
// true numbers of levels, and their codes tell only which terms are on one grouping.
enum class Part { whole, shard, outline };

struct Census;
struct ResidualExtent;
class Shards;

struct DesignSpec {
  Index num_rows = 0;
  Columns fixed;
  std::vector<TermSpec> terms;
  const double* weights = nullptr;  // positive
  std::optional<double> sigma;      // the residual standard deviation, if it is known
  // For rows that are a compressed form of more: how many those were, and the sum of their log weights.
  Index num_original_rows = 0;
  double compressed_log_weights = 0;
  ResidualSpec residual = {};
  // The engines that may be used. If it is empty, those that can do all that is offered for such a model.
  std::vector<EngineKind> engines = {};
  Part part = Part::whole;
  std::shared_ptr<const Census> census = {};  // of all shards, for one of them or their outline
  std::shared_ptr<const Shards> shards = {};  // for an outline
  // That of another design, if the residuals' parameters are to mean what they do there.
  std::shared_ptr<const ResidualExtent> residual_extent = {};

  // Whether the residuals are independent and have no parameters, and all terms are plain.
  bool is_plain() const { return residual.is_plain() && has_plain_terms(); }
  bool has_plain_terms() const { return std::ranges::all_of(terms, &TermSpec::is_plain); }
  // Some methods for plain models are tested on Henderson's engine alone.
  bool allows(EngineKind engine) const {
    if (part == Part::outline || engine == EngineKind::sharded)
      return part == Part::outline && engine == EngineKind::sharded;
    if (engines.empty() && engine == EngineKind::iterative) return false;  // but see choose_engine
    if (engines.empty()) return engine == EngineKind::henderson || !is_plain();
    return std::find(engines.begin(), engines.end(), engine) != engines.end();
  }
};

}  // namespace lmmcore
