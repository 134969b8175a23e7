// The predictors of a scan. Each has a value g for each unit, which is a row or a level of some grouping.
//
// They are worked on in tiles, with a row for each predictor and a column for each unit, so that one vector
// lane is one predictor.
#pragma once

#include "batch/each_fit.h"

namespace lmmcore {

// How a predictor becomes columns of the model: h_u = A_u g, where row i of A_u has multipliers(i, u) at its
// unit.
struct Units {
  Index count;
  std::vector<int32_t> of_row;
  Matrix multipliers;  // ones, and then the variable of an interaction

  Index num_rows() const { return multipliers.rows(); }
  int width() const { return static_cast<int>(multipliers.cols()); }
  // (A_u'M)', for M with a row for each row.
  Matrix collapse(int u, const Matrix& by_row) const;
  // Column j * width() + u is h_u of the tile's predictor j.
  Matrix expand(const Matrix& tile) const;
};

// Some columns of the caller's matrix, read in place.
struct Predictors {
  enum class Type { int8, uint8, float32, float64 };

  Type type;
  const char* data;
  Index row_step, column_step;   // in bytes
  const int64_t* places;         // by unit: its row
  std::vector<int64_t> columns;  // those that are wanted
  bool imputes;                  // whether NaN becomes the mean over the units

  // The tile of columns[first], ..., with a status for each. One that is not `ok` has zeros.
  void load(Index first, Matrix& tile, Status* statuses) const;
};

}  // namespace lmmcore
