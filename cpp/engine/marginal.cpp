// The criterion and the solution.
#include "engine/marginal.h"

namespace lmmcore {

double* Marginal::Task::take(Index numbers) {
  if (num_used == areas.size()) areas.emplace_back();
  return areas[num_used++].reserve(numbers + 1);
}

void Marginal::Task::multiply(const double* a, Index rows, const double* b, Index columns,
                              double* out) const {
  constexpr Index kRows = 64;
  if (context.threads == 1)
    return context.kernels->multiply({rows, size, columns, 1.0, a, rows, b, 1, size, out, rows, false});
  for_each_item(context, (rows + kRows - 1) / kRows, static_cast<double>(rows * size) * columns / 8,
                [&](Index item, int) {
                  const Index first = item * kRows;
                  context.kernels->multiply({std::min(kRows, rows - first), size, columns, 1.0, a + first,
                                             rows, b, 1, size, out + first, rows, false});
                });
}

void Marginal::Task::add_products(const double* left, Index left_ld, Index left_width, const double* right,
                                  Index right_ld, Index right_width, double* sums) const {
  if (count == 1) {
    return context.kernels->multiply(
        {left_width, size, right_width, 1.0, left, left_ld, right, right_ld, 1, sums, left_width, true});
  }
  for (Index i = 0; i < size; ++i) {
    context.kernels->cross({count, left + i * left_ld, count, left_width, right + i * right_ld, count,
                            right_width, sums, left_width, false});
  }
}

double* Marginal::Task::inverse() {
  double* w = take(size * size);
  dense::invert_cholesky(context, size, factor, w, size);
  dense::mirror_lower(MatrixView(w, size, size));
  return w;
}

void Marginal::Task::turn_matrices(const double* turn, double* matrices, Index number) {
  double* half = take(size * size);
  for (double* matrix = matrices; matrix < matrices + number * size * size; matrix += size * size) {
    multiply(matrix, size, turn, size, half);
    MatrixView(half, size, size).transposeInPlace();
    multiply(half, size, turn, size, matrix);
  }
}

Marginal::Marginal(const Context& context, const Design& design, const Blocks& blocks,
                   const Residual& residual, const double* y, const Criterion& criterion)
    : context_(context),
      design_(design),
      blocks_(blocks),
      residual_(residual),
      y_(y),
      criterion_(criterion),
      p_(blocks_.num_fixed()),
      size_sums_(blocks),
      tasks_(context.threads) {
  // The threads share out the chunks, unless one chunk is most of the work.
  constexpr double kWorthThreads = 1e7;
  const bool is_one_block = std::pow(blocks_.largest(), 3) > std::max(size_sums_.cubes / 2, kWorthThreads);
  for (int worker = 0; worker < context.threads; ++worker) {
    Context& own = tasks_[worker].context = context;
    if (is_one_block) continue;
    own.threads = 1;
    own.lapack = nullptr;
    if (worker > 0) own.interrupt = nullptr;
  }
}

Marginal::SizeSums::SizeSums(const Blocks& blocks) {
  for (const Blocks::Chunk& chunk : blocks.chunks()) {
    const double size = static_cast<double>(chunk.size), count = static_cast<double>(chunk.count);
    cubes += size * size * (size + 40);
    squares += size * size * count;
    rows += size * count;
  }
}

Work Marginal::work_for(const SizeSums& sums, Index num_fixed, int m) {
  const double n = sums.rows, p = static_cast<double>(num_fixed);
  return {sums.cubes * (2 + 3 * m) + sums.squares * (3 * p + m) + n * p * (p + m),
          m * p * (sums.squares + n * p)};
}

// v += link_ij z_i' covariance z_j
void Marginal::add_effects(Task& task, int factor, const double* covariance, double* v) const {
  const Pattern::Effects& effects = task.pattern.effects[factor];
  const Index size = task.size, k = design_.factors()[factor].size();
  const std::size_t used = task.num_used;
  double *half = task.take(size * k), *whole = task.take(size * size);
  context_.kernels->multiply({size, k, k, 1.0, effects.z, size, covariance, 1, k, half, size, false});
  context_.kernels->multiply({size, k, size, 1.0, half, size, effects.z, size, 1, whole, size, false});
  for (Index j = 0; j < size; ++j) {
    for (Index i = 0; i < size; ++i) v[j * size + i] += effects.link(i, j) * whole[j * size + i];
  }
  task.num_used = used;
}

bool Marginal::factorise(Task& task) const {
  const Index size = task.size;
  task.factor = task.take(size * size);
  at_->fill(task.pattern.residuals, task.factor, task.take(at_->scratch_size(size, false)));
  for (int f = 0; f < count_of(design_.factors()); ++f) {
    if (design_.factors()[f].codes) add_effects(task, f, covariances_[f].data(), task.factor);
  }
  double* diagonal = task.take(size);
  for (Index i = 0; i < size; ++i) diagonal[i] = task.factor[i * size + i];
  if (!dense::cholesky(task.context, size, task.factor, size)) return false;
  task.log_det = task.cancelled = 0;
  for (Index i = 0; i < size; ++i) {
    const double pivot = task.factor[i * size + i];
    task.log_det += 2 * std::log(pivot);
    task.cancelled += diagonal[i] / (pivot * pivot);
  }
  return true;
}

// One more sum, at the end, counts the chunks that failed.
Vector Marginal::sum_chunks(double work, Index size, const Body& body) {
  const Context& outer =
      tasks_[0].context.threads > 1 ? Context{1, context_.kernels, nullptr, 0, context_.interrupt} : context_;
  return sum_over(outer, count_of(blocks_.chunks()), work, size + 1,
                  [&](Index item, int worker, double* sums) {
                    Task& task = tasks_[worker];
                    task.chunk = &blocks_.chunks()[item];
                    blocks_.read(*task.chunk, task.pattern);
                    task.size = task.chunk->size;
                    task.count = task.chunk->count;
                    task.num_used = 0;
                    if (factorise(task)) return body(task, sums);
                    sums[size] += 1;
                  });
}

Gram Marginal::sum_products(const Matrix& map) {
  const Index width = p_ + 1, square = width * width;
  const Vector sums = sum_chunks(work(0).iteration / 2, square + 3, [&](Task& task, double* sum) {
    const Index count = task.count, ld = task.height(width);
    double* columns = map.size() > 0 ? mapped_columns(task, map) : task.take(ld * task.size);
    for (Index i = 0; i < task.size && map.size() == 0; ++i) {
      double* to = std::copy_n(blocks_.fixed(*task.chunk, i), count * p_, columns + i * ld);
      std::fill(std::copy_n(y_ + task.chunk->first + i * count, count, to), columns + (i + 1) * ld, 0.0);
    }
    dense::solve_forward(task.context, task.size, task.factor, task.size, ld, columns);
    task.add_products(columns, ld, width, columns, ld, width, sum);
    sum[square] += static_cast<double>(count) * task.log_det;
    sum[square + 1] += static_cast<double>(count) * task.cancelled;
    sum[square + 2] += static_cast<double>(count) * task.cancelled * task.cancelled;
  });
  num_noisy_blocks_ = sums[square + 1] * sums[square + 1] / sums[square + 2];
  const ConstMatrixView products(sums.data(), width, width);
  return {products, products.diagonal(), sums[square + 3] > 0 ? kInfinity : sums[square], sums[square + 1]};
}

Gram Marginal::gram(const Covariances& covariances) {
  residual_squares_ = kNaN;
  context_.poll();
  covariances_ = covariances;
  theta_ = covariances.size() > design_.factors().size() ? Vector(covariances.back().col(0)) : Vector();
  at_.emplace(residual_, theta_, false);
  return sum_products(Matrix());
}

// Rows whose variances differ widely make the columns cancel in X'WX. The sums are then taken again, with X
// turned by the factor found so far and with the fit found so far taken out of y.
double Marginal::evaluate(const Covariances& covariances) {
  constexpr double kMostCancellation = 1e4, kRidge = 1e-13;
  constexpr int kMostPasses = 4;
  Matrix map;
  for (int pass = 1;; ++pass) {
    Gram own = pass == 1 ? gram(covariances) : sum_products(map);
    if (own.log_det == kInfinity) return kInfinity;
    Matrix& products = own.products;
    if (other_rows_.size() > 0) products += other_rows_;
    Matrix factor = products.topLeftCorner(p_, p_);
    const bool is_definite = dense::cholesky(context_, p_, factor.data(), p_);
    if (!is_definite) {
      factor = products.topLeftCorner(p_, p_);
      factor.diagonal() *= 1 + kRidge;
      if (!dense::cholesky(context_, p_, factor.data(), p_)) return kInfinity;
    }
    for (Index j = 1; j < p_; ++j) factor.col(j).head(j).setZero();
    Vector step = products.col(p_).head(p_);
    dense::solve_forward(context_, p_, factor.data(), p_, 1, step.data());
    const double total = products(p_, p_), squares = total - step.squaredNorm();
    dense::solve_backward(context_, p_, factor.data(), p_, 1, step.data());
    const double cancelled = products.diagonal().head(p_).cwiseQuotient(factor.diagonal().cwiseAbs2()).sum();
    if (pass == 1) {
      coefficients_ = std::move(step);
      fixed_factor_ = std::move(factor);
    } else {
      coefficients_ += map.topLeftCorner(p_, p_) * step;
      fixed_factor_ = fixed_factor_ * factor;
    }
    const bool is_last = pass == kMostPasses || other_rows_.size() > 0;  // other rows cannot be summed again
    if (is_last && !is_definite) return kInfinity;
    if (is_last || (is_definite && cancelled <= kMostCancellation * static_cast<double>(p_))) {
      total_squares_ = total;
      residual_squares_ = squares;
      double log_det = own.log_det;
      for (Index j = 0; j < p_ && criterion_.restricted; ++j) log_det += 2 * std::log(fixed_factor_(j, j));
      const double value = criterion_.value(log_det, squares);
      noise_ = criterion_.noise(value, log_det, own.cancelled + cancelled, squares, total);
      return value;
    }
    map = turning_map(1);
    map.col(p_) << -coefficients_, 1;
  }
}

Matrix Marginal::turning_map(Index num_more) const {
  Matrix turn = Matrix::Identity(p_, p_), map = Matrix::Zero(p_ + 1, p_ + num_more);
  if (p_ > 0) dense::solve_forward(context_, p_, fixed_factor_.data(), p_, p_, turn.data());
  map.topLeftCorner(p_, p_) = turn;
  return map;
}

double* Marginal::mapped_columns(Task& task, const Matrix& map) const {
  const Index count = task.count, width = map.cols(), ld = task.height(width);
  double* columns = task.take(ld * task.size);
  for (Index i = 0; i < task.size; ++i) {
    double* own = columns + i * ld;
    context_.kernels->multiply({count, p_, width, 1.0, blocks_.fixed(*task.chunk, i), count, map.data(), 1,
                                p_ + 1, own, count, false});
    const double* y = y_ + task.chunk->first + i * count;
    for (Index b = 0; b < count; ++b) own[(width - 1) * count + b] += map(p_, width - 1) * y[b];
    std::fill(own + count * width, own + ld, 0.0);
  }
  return columns;
}

double* Marginal::weighted_columns(Task& task, const Matrix& map, const double* inverse) const {
  const Index ld = task.height(map.cols());
  double* weighted = task.take(ld * task.size);
  task.multiply(mapped_columns(task, map), ld, inverse, task.size, weighted);
  return weighted;
}

std::vector<Matrix> Marginal::scores() {
  std::vector<Matrix> result;
  for (const Factor& factor : design_.factors())
    result.push_back(Matrix::Zero(factor.num_levels, factor.size()));
  Matrix map(p_ + 1, 1);
  map << -coefficients_, 1;
  sum_chunks(work(0).iteration, 0, [&](Task& task, double*) {
    const Index size = task.size, count = task.count, ld = task.height(1);
    // The inverse would lose the digits that the modes need beside large variances.
    double* e = mapped_columns(task, map);
    dense::solve_forward(task.context, size, task.factor, size, ld, e);
    dense::solve_backward(task.context, size, task.factor, size, ld, e);
    const int32_t* rows = blocks_.order().data() + task.chunk->first;
    for (int f = 0; f < count_of(result) && design_.factors()[f].codes; ++f) {
      const Pattern::Effects& effects = task.pattern.effects[f];
      for (Index i = 0; i < size; ++i) {
        for (Index b = 0; b < count; ++b) {
          const int32_t level = design_.factors()[f].codes[rows[i * count + b]];
          for (Index u = 0; u < result[f].cols(); ++u)
            result[f](level, u) += effects.z[u * size + i] * e[i * ld + b];
        }
      }
    }
  });
  for (int f = 0; f < count_of(result); ++f) {
    if (const KnownLevels* known = design_.factors()[f].known.get())
      result[f] = known->covariance()->times(result[f]);
  }
  return result;
}

// With B the covariance of a level's effects with its block's rows, the result is link D - B W B'.
std::vector<Matrix> Marginal::conditional_covariances() {
  std::vector<Matrix> result;
  for (const Factor& factor : design_.factors())
    result.push_back(Matrix::Constant(factor.size() * factor.size(), factor.num_levels, kNaN));
  sum_chunks(work(1).iteration, 0, [&](Task& task, double*) {
    const Index size = task.size;
    const int32_t* rows = blocks_.order().data() + task.chunk->first;
    for (int f = 0; f < count_of(result) && design_.factors()[f].codes; ++f) {
      const Pattern::Effects& effects = task.pattern.effects[f];
      const Matrix& d = covariances_[f];
      const Index k = d.rows();
      std::vector<Index> firsts;
      for (Index i = 0; i < size; ++i) {
        if (effects.levels[i] == static_cast<double>(i)) firsts.push_back(i);
      }
      Matrix loaded(k, size), b(k * count_of(firsts), size), own(k, k);
      dense::times_transpose(task.context, d, ConstMatrixView(effects.z, size, k), loaded.data());
      for (Index j = 0; j < size; ++j) {
        for (Index at = 0; at < b.rows(); ++at)
          b(at, j) = effects.link(firsts[at / k], j) * loaded(at % k, j);
      }
      dense::solve_forward(task.context, size, task.factor, size, b.rows(), b.data());
      for (int level = 0; level < count_of(firsts); ++level) {
        const Index i = firsts[level];
        dense::times_transpose(task.context, b.middleRows(level * k, k), b.middleRows(level * k, k),
                               own.data());
        own = effects.link(i, i) * d - own;
        for (Index block = 0; block < task.count; ++block) {
          std::copy_n(own.data(), k * k,
                      &result[f](0, design_.factors()[f].codes[rows[i * task.count + block]]));
        }
      }
    }
  });
  return result;
}

void Marginal::condition(const std::vector<Target>& targets, Matrix& x, Vector& variances) {
  // Each new row's parts, by the place in the blocks' order of a block that its level is related to.
  struct Part {
    Index block, row;
    const Target* target;
  };
  std::vector<Part> parts;
  std::vector<Index> related;
  for (const Target& target : targets) {
    const Factor& factor = design_.factors()[target.factor];
    std::vector<Index> block_of(factor.num_levels, -1);
    for (const Blocks::Chunk& chunk : blocks_.chunks()) {
      for (Index i = 0; i < chunk.size * chunk.count; ++i)
        block_of[factor.codes[blocks_.order()[chunk.first + i]]] = chunk.first + i % chunk.count;
    }
    for (Index row = 0; row < x.rows(); ++row) {
      const int level = target.codes[row];
      if (level < 0) continue;
      related.assign(1, block_of[level]);
      if (block_of[level] < 0)
        factor.known->covariance()->for_each(level,
                                             [&](int other, double) { related.push_back(block_of[other]); });
      std::ranges::sort(related);
      for (int i = 0; i < count_of(related); ++i) {
        if (related[i] >= 0 && (i == 0 || related[i] != related[i - 1]))
          parts.push_back({related[i], row, &target});
      }
    }
  }
  std::stable_sort(parts.begin(), parts.end(), [](const Part& a, const Part& b) {
    return std::pair(a.block, a.row) < std::pair(b.block, b.row);
  });
  auto next = parts.begin();
  sum_chunks(work(0).iteration, 0, [&](Task& task, double*) {
    const Index size = task.size;
    const double* w = task.inverse();
    Vector c(size), weighted(size);
    while (next != parts.end() && next->block < task.chunk->first + task.count) {
      const Index block = next->block, row = next->row;
      for (c.setZero(); next != parts.end() && next->block == block && next->row == row; ++next) {
        const Pattern::Effects& effects = task.pattern.effects[next->target->factor];
        const Factor& factor = design_.factors()[next->target->factor];
        const int level = next->target->codes[row];
        for (Index j = 0; j < size; ++j) {
          const int other = factor.codes[blocks_.order()[block + j * task.count]];
          const double link = factor.known ? (*factor.known->covariance())(level, other) : level == other;
          for (Index u = 0; u < factor.size(); ++u)
            c[j] += link * effects.z[u * size + j] * next->target->loadings(row, u);
        }
      }
      task.multiply(w, size, c.data(), 1, weighted.data());
      variances[row] -= c.dot(weighted);
      for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < p_; ++j)
          x(row, j) -=
              weighted[i] * blocks_.fixed(*task.chunk, i)[j * task.count + block - task.chunk->first];
      }
    }
  });
}

// P = W - H H'.
void Marginal::project(MatrixView columns) {
  const Index n = columns.rows(), width = columns.cols();
  const RootWeights& weights = design_.weights();
  const Matrix map = turning_map(1);
  Matrix h(n, p_);
  const double own_work = work(0).iteration + size_sums_.squares * static_cast<double>(width);
  const Vector sums = sum_chunks(own_work, width * p_, [&](Task& task, double* sum) {
    const Index size = task.size, count = task.count, ld = task.height(p_ + 1), height = count * width;
    const int32_t* rows = blocks_.order().data() + task.chunk->first;
    const double *w = task.inverse(), *own = weighted_columns(task, map, w);
    double *given = task.take(height * size), *solved = task.take(height * size);
    // Calls visit(row, its offset in a matrix whose positions are `step` apart, column).
    const auto for_each_value = [&](Index step, Index num_columns, auto visit) {
      for (Index j = 0; j < num_columns; ++j) {
        for (Index i = 0; i < size; ++i) {
          for (Index b = 0; b < count; ++b) visit(rows[i * count + b], i * step + j * count + b, j);
        }
      }
    };
    for_each_value(height, width,
                   [&](Index row, Index at, Index j) { given[at] = weights[row] * columns(row, j); });
    task.add_products(given, height, width, own, ld, p_, sum);
    task.multiply(given, height, w, size, solved);
    for_each_value(height, width,
                   [&](Index row, Index at, Index j) { columns(row, j) = weights[row] * solved[at]; });
    for_each_value(ld, p_, [&](Index row, Index at, Index j) { h(row, j) = weights[row] * own[at]; });
  });
  if (p_ > 0)
    context_.kernels->multiply(
        {n, p_, width, -1.0, h.data(), n, sums.data(), width, 1, columns.data(), n, true});
}

Vector Marginal::projection_diagonal() {
  const Matrix map = turning_map(1);
  Vector diagonal(design_.num_rows());
  sum_chunks(work(0).iteration, 0, [&](Task& task, double*) {
    const Index size = task.size, count = task.count, ld = task.height(p_ + 1);
    const int32_t* rows = blocks_.order().data() + task.chunk->first;
    const double *w = task.inverse(), *h = weighted_columns(task, map, w);
    for (Index i = 0; i < size; ++i) {
      const ConstMatrixView own(h + i * ld, count, p_);
      for (Index b = 0; b < count; ++b) {
        const double root_weight = design_.weights()[rows[i * count + b]];
        diagonal[rows[i * count + b]] =
            root_weight * root_weight * (w[i * size + i] - own.row(b).squaredNorm());
      }
    }
  });
  return diagonal;
}

}  // namespace lmmcore
