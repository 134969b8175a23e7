#include "batch/predictors.h"

#include <cmath>
#include <cstring>

#include "linalg/buffer.h"

namespace lmmcore {
namespace {

template <class Number>
void gather_tile(const Predictors& from, Index first, Matrix& tile) {
  constexpr Index kAhead = 16;  // rows; they are too far apart for the processor to foresee
  const Index count = tile.rows();
  const int64_t* columns = &from.columns[first];
  const bool are_adjacent =
      from.column_step == sizeof(Number) && columns[count - 1] - columns[0] == count - 1;
  // Bytes, since the array need not be aligned.
  const auto at = [](const char* bytes) {
    Number number;
    std::memcpy(&number, bytes, sizeof number);
    return number;
  };
  for (Index unit = 0; unit < tile.cols(); ++unit) {
    const char* __restrict row = from.data + from.places[unit] * from.row_step;
    double* __restrict out = &tile(0, unit);
    if (are_adjacent) {
      row += columns[0] * from.column_step;
      const int64_t later = from.places[std::min(unit + kAhead, tile.cols() - 1)];
      prefetch(row + (later - from.places[unit]) * from.row_step);
      for (Index j = 0; j < count; ++j) out[j] = at(row + j * sizeof(Number));
    } else {
      for (Index j = 0; j < count; ++j) out[j] = at(row + columns[j] * from.column_step);
    }
  }
}

// Sets the statuses that gaps and infinities call for, and returns the means of the other values.
Vector find_gaps(bool imputes, const Matrix& tile, Status* statuses) {
  const Index count = tile.rows();
  Vector sums = Vector::Zero(count), sizes = sums;
  for (Index unit = 0; unit < tile.cols(); ++unit) {
    const double* values = &tile(0, unit);
    for (Index j = 0; j < count; ++j) {
      sums[j] += std::isnan(values[j]) ? 0.0 : values[j];
      sizes[j] += std::isnan(values[j]) ? 0.0 : 1.0;
    }
  }
  const auto all = static_cast<double>(tile.cols());
  for (Index j = 0; j < count; ++j) {
    if (!std::isfinite(sums[j])) {
      statuses[j] = tile.row(j).array().isInf().any() ? Status::infinite : Status::out_of_range;
    } else if (sizes[j] < (imputes ? 1 : all)) {
      statuses[j] = Status::missing;
    }
  }
  return sums.cwiseQuotient(sizes);
}

}  // namespace

Matrix Units::collapse(int u, const Matrix& by_row) const {
  Matrix sums = Matrix::Zero(by_row.cols(), count);
  for (Index j = 0; j < by_row.cols(); ++j) {
    for (Index i = 0; i < num_rows(); ++i) sums(j, of_row[i]) += multipliers(i, u) * by_row(i, j);
  }
  return sums;
}

Matrix Units::expand(const Matrix& tile) const {
  constexpr Index kAtOnce = 8;  // a cache line of the tile
  Matrix columns(num_rows(), tile.rows() * width());
  for (Index first = 0; first < tile.rows(); first += kAtOnce) {
    const Index end = std::min(first + kAtOnce, tile.rows());
    for (int u = 0; u < width(); ++u) {
      for (Index i = 0; i < num_rows(); ++i) {
        for (Index j = first; j < end; ++j)
          columns(i, j * width() + u) = multipliers(i, u) * tile(j, of_row[i]);
      }
    }
  }
  return columns;
}

void Predictors::load(Index first, Matrix& tile, Status* statuses) const {
  constexpr void (*kGathers[])(const Predictors&, Index, Matrix&) = {
      gather_tile<int8_t>, gather_tile<uint8_t>, gather_tile<float>, gather_tile<double>};
  kGathers[static_cast<int>(type)](*this, first, tile);
  const Index count = tile.rows();
  std::fill_n(statuses, count, Status::ok);
  const bool may_have_gaps = type == Type::float32 || type == Type::float64;
  const bool has_gaps = may_have_gaps && !std::isfinite(tile.sum());
  const Vector means = has_gaps ? find_gaps(imputes, tile, statuses) : Vector();
  // Before the gaps are filled, as a mean is rounded. This mostly ends at the first few units.
  for (Index j = 0; j < count; ++j) {
    double seen = kNaN;
    bool varies = statuses[j] != Status::ok;
    for (Index unit = 0; unit < tile.cols() && !varies; ++unit) {
      const double value = tile(j, unit);
      varies = value < seen || value > seen;
      if (!std::isnan(value)) seen = value;
    }
    if (!varies) statuses[j] = Status::constant;
    if (statuses[j] != Status::ok) tile.row(j).setZero();
  }
  for (Index unit = 0; has_gaps && imputes && unit < tile.cols(); ++unit) {
    double* values = &tile(0, unit);
    for (Index j = 0; j < count; ++j) values[j] = std::isnan(values[j]) ? means[j] : values[j];
  }
}

}  // namespace lmmcore
