#include "design/compression.h"

#include <cmath>

#include "design/rows.h"

namespace lmmcore {
namespace {

// The triangular factor of rows that arrive one by one, updated by reflections a block at a time.
class PooledRows {
 public:
  explicit PooledRows(Index width) : factor_(Matrix::Zero(width, width)), block_(kSpanRows, width) {}

  void add(const double* row) {
    for (Index j = 0; j < block_.cols(); ++j) block_(count_, j) = row[j];
    if (++count_ == block_.rows()) absorb();
  }
  const Matrix& factor() {
    absorb();
    return factor_;
  }

 private:
  void absorb() {
    for (Index j = 0; j < block_.cols() && count_ > 0; ++j) {
      const VectorView tail(&block_(0, j), count_);
      const double squares = tail.squaredNorm(), old = factor_(j, j);
      if (squares < 1e-290) continue;
      factor_(j, j) = -std::copysign(std::sqrt(old * old + squares), old);
      const double head = old - factor_(j, j), gain = -1 / (factor_(j, j) * head);
      for (Index other = j + 1; other < block_.cols(); ++other) {
        VectorView column(&block_(0, other), count_);
        const double share = gain * (head * factor_(j, other) + tail.dot(column));
        factor_(j, other) -= share * head;
        column -= share * tail;
      }
    }
    count_ = 0;
  }

  Matrix factor_, block_;
  Index count_ = 0;
};

// A cell's weight, its mean, and the triangular factor of its deviations in the local columns.
class CellSummary {
 public:
  CellSummary(int width, int num_local)
      : width_(width), num_local_(num_local), mean_(width), factor_(Index{width} * num_local) {}

  // With a row that is all zero.
  void start(double weight) {
    weight_ = weight;
    std::fill(mean_.begin(), mean_.end(), 0.0);
    std::fill(factor_.begin(), factor_.end(), 0.0);
  }

  // Leaves in `row` what is to be pooled.
  void add(double* row, double weight) {
    const double share = weight / (weight_ + weight), root = std::sqrt(share * weight_);
    weight_ += weight;
    for (int j = 0; j < width_; ++j) {
      const double deviation = row[j] - mean_[j];
      mean_[j] += share * deviation;
      row[j] = root * deviation;
    }
    for (int u = 0; u < num_local_; ++u) {
      if (std::abs(row[u]) < 1e-145) continue;
      double* own = &factor_[Index{u} * width_];
      const double length = std::sqrt(own[u] * own[u] + row[u] * row[u]);
      const double cosine = own[u] / length, sine = row[u] / length;
      for (int j = u; j < width_; ++j) {
        const double kept = cosine * own[j] + sine * row[j];
        row[j] = cosine * row[j] - sine * own[j];
        own[j] = kept;
      }
    }
  }

  // Calls write(i, row, weight) for rows of equal weight: the mean plus Helmert's contrasts of the factor's
  // rows.
  template <class Write>
  void spread(double* row, Write write) {
    int count = 1;
    for (int u = 0; u < num_local_; ++u) count += factor_[Index{u} * width_ + u] != 0;
    const double weight = weight_ / count;
    int i = count - 1;
    for (int u = 0; u < num_local_; ++u) {
      const double* own = &factor_[Index{u} * width_];
      if (own[u] == 0) continue;
      const double step = 1 / std::sqrt(weight * i * (i + 1));
      for (int j = 0; j < width_; ++j) {
        row[j] = mean_[j] - i * step * own[j];
        mean_[j] += step * own[j];
      }
      write(i--, row, weight);
    }
    write(0, mean_.data(), weight);
  }

 private:
  int width_, num_local_;
  double weight_ = 0;
  std::vector<double> mean_, factor_;
};

// A power of two that brings the column's largest value near 1, so that no square overflows.
double compression_scale(const double* column, Index num_rows) {
  double largest = 0;
  for (Index row = 0; row < num_rows; ++row) largest = std::max(largest, std::abs(column[row]));
  return largest < 1e-300 ? 1 : std::ldexp(1.0, -std::ilogb(largest));
}

}  // namespace

Matrix compress_rows(const Context& context, const CellRows& rows) {
  const int width = count_of(rows.columns);
  const LevelRuns runs(rows.num_rows, rows.cells, rows.num_cells);
  const int32_t* order = runs.span(0).order;
  std::vector<double> scale, origin(width), row(width);
  for (const double* column : rows.columns) scale.push_back(compression_scale(column, rows.num_rows));
  PooledRows pooled(width - rows.num_local);
  CellSummary summary(width, rows.num_local);

  Index visited = 0;
  for (int cell = 0; cell < rows.num_cells; ++cell) {
    const Index first = runs.level_start()[cell], size = runs.level_start()[cell + 1] - first;
    if (size <= rows.num_local + 1) continue;
    const auto place = [&](Index i) -> Index { return order ? order[first + i] : first + i; };
    // Differences from the first row lose nothing to a large mean, and are zero in a constant column.
    for (int j = 0; j < width; ++j) origin[j] = scale[j] * rows.columns[j][place(0)];
    summary.start(rows.weights[place(0)]);
    for (Index i = 1; i < size; ++i) {
      if (++visited % 65536 == 0) context.poll();
      const Index at = place(i);
      for (int j = 0; j < width; ++j) row[j] = scale[j] * rows.columns[j][at] - origin[j];
      summary.add(row.data(), rows.weights[at]);
      pooled.add(row.data() + rows.num_local);
      rows.weights[at] = 0;
    }
    summary.spread(row.data(), [&](int i, const double* values, double weight) {
      for (int j = 0; j < width; ++j) rows.columns[j][place(i)] = (origin[j] + values[j]) / scale[j];
      rows.weights[place(i)] = weight;
    });
  }
  Matrix factor = pooled.factor();
  for (Index j = 0; j < factor.cols(); ++j) factor.col(j) /= scale[rows.num_local + j];
  return factor;
}

}  // namespace lmmcore
