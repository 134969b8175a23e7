// The criterion and the solution.
#include "engine/iterative/solver.h"

#include <cmath>
#include <numeric>

#include "engine/henderson.h"

namespace lmmcore::iterative {
namespace {

double error_of_mean(const Vector& values) {
  const auto count = static_cast<double>(values.size());
  return std::sqrt((values.array() - values.mean()).square().sum() / (count * (count - 1)));
}

}  // namespace

IterativeSolver::IterativeSolver(const Context& context, const Arrangement& arrangement,
                                 const Crossings& crossings, const Panel& products,
                                 const Criterion& criterion, bool has_value)
    : context_(context),
      arrangement_(arrangement),
      crossings_(crossings),
      products_(products),
      criterion_(criterion),
      has_value_(has_value),
      equations_(context, arrangement, crossings),
      scores_(products.width(), products.count()) {}

// In the multiply-adds of a dense kernel that would take as long.
Work IterativeSolver::work_for(const Arrangement& arrangement, double num_applied, int num_directions) {
  constexpr double kUsualIterations = 10, kGatherCost = 3, kPerIterated = 8, kPerEffect = 30;
  const double per_lane =
      kUsualIterations * (kGatherCost * num_applied + kPerIterated * arrangement.num_iterated) +
      kPerEffect * arrangement.num_effects();
  const auto border = static_cast<double>(arrangement.num_border + 1);
  double num_sizes = 0;
  for (const Place& place : arrangement.places) num_sizes += place.size;
  return {per_lane * (kProbesAtOnce + border + num_directions) + border * border * arrangement.num_columns(),
          per_lane * kProbesAtOnce * num_sizes};
}

void IterativeSolver::set_sampling(const Sampling& sampling) {
  sampling_ = sampling;
  covariances_.clear();
  differentiated_.reset();
}

double IterativeSolver::evaluate(const Covariances& covariances) {
  if (covariances == covariances_) return value_;
  sample_.reset();
  remembered_.reset();
  response_scores_.resize(0);
  residual_squares_ = kNaN;
  const double log_det = equations_.set_covariances(covariances);
  covariances_ = covariances;
  return value_ = std::isfinite(log_det) ? find_value(log_det) : kInfinity;
}

double IterativeSolver::find_value(double log_det) {
  const Index count = arrangement_.num_border, first = arrangement_.first_border;
  Equations::Absorbed absorbed = equations_.absorb(products_, tolerance_, coupled_, &scores_);
  scores_.columns(first, count + 1) =
      products_.columns(first, count + 1) - absorbed.explained.leftCols(count + 1);
  coupled_ = is_solved() ? std::move(absorbed.coupled) : Panel();

  lambda_ = Matrix::Identity(count, count);
  for (const int f : arrangement_.bordering) {
    const Place& place = arrangement_.places[f];
    for (Index at = place.first - first; at < place.first - first + place.count(); at += place.size)
      lambda_.block(at, at, place.size, place.size) = equations_.root(f);
  }
  factor_ = product(context_, lambda_, product(context_, gamma().topLeftCorner(count, count), lambda_));
  factor_.diagonal().head(arrangement_.num_border_effects).array() += 1;
  if (!dense::cholesky(context_, count, factor_.data(), count)) return kInfinity;
  factor_.triangularView<Eigen::StrictlyUpper>().setZero();
  const Matrix response = gamma().row(count).head(count);
  residual_squares_ = gamma()(count, count) - forward_border(response, count).squaredNorm();
  coefficients_ = solve_border(response, count).transpose();

  // Each pivot is what is left of its column's sum of squares.
  double cancelled = 0;
  for (Index j = 0; j < limit(); ++j) {
    log_det += 2 * std::log(factor_(j, j));
    cancelled += products_.at(first + j)[j] * std::pow(lambda_(j, j) / factor_(j, j), 2);
  }
  if (has_value_ && is_sampled()) log_det += sample().log_det.mean();
  const double value = criterion_.value(log_det, residual_squares_);
  rounding_ = criterion_.noise(value, log_det, cancelled, residual_squares_, total_squares());
  return value;
}

const IterativeSolver::Sample& IterativeSolver::sample() {
  if (sample_) return *sample_;
  constexpr Index kWidth = kProbesAtOnce;
  const int num_panels = static_cast<int>(round_up(sampling_.num_probes, kWidth) / kWidth);
  const Index count = num_panels * kWidth, step = equations_.step(kWidth);
  Sample found{covariances_, Vector(count), 0, {}};
  std::vector<Index> offsets{0};
  for (const Place& place : arrangement_.places) {
    found.traces.push_back(Matrix::Zero(count, place.size * place.size));
    offsets.push_back(offsets.back() + kWidth * place.size * place.size);
  }
  double squares = 0, largest = 0;
  for (int panel = 0; panel < num_panels; ++panel) {
    const Probes probes(equations_, random_signs(arrangement_.num_iterated, sampling_.seed, panel));
    const Probes::Quadrature quadrature = probes.quadrature();
    found.log_det.segment(panel * kWidth, kWidth) = quadrature.log_det;
    squares += quadrature.squares.sum() / static_cast<double>(count);
    largest = std::max(largest, quadrature.largest);
    const auto add = [&](const Chunk& chunk, double* scratch, double* sum) {
      probes.load(chunk, Equations::kShrinker, scratch, scratch + step, scratch + 2 * step);
      context_.kernels->panels->dots(chunk.num_levels, chunk.size, scratch, scratch + step, kWidth,
                                     sum + offsets[chunk.factor]);
    };
    const Vector sums = equations_.sum_chunks(arrangement_.leaf_chunks, kWidth,
                                              2 * crossings_.num_link_numbers, offsets.back(), add) +
                        equations_.sum_chunks(arrangement_.iterated_chunks, kWidth, 0, offsets.back(), add);
    for (int f = 0; f < count_of(found.traces); ++f)
      found.traces[f].middleRows(panel * kWidth, kWidth) =
          ConstMatrixView(&sums[offsets[f]], kWidth, found.traces[f].cols());
  }
  // A probe's variance is twice the squares of f(S) off its diagonal. Quadrature gives those of all entries
  // far more closely than the spread of a few probes would, and those on the diagonal are at least trace^2 /
  // order.
  const double trace = found.log_det.mean();
  const double off_diagonal =
      std::max(squares, largest) - trace * trace / static_cast<double>(arrangement_.num_iterated);
  found.error = std::sqrt(2 * std::max(off_diagonal, 0.0) / static_cast<double>(count));
  return sample_.emplace(std::move(found));
}

double IterativeSolver::criterion_spread() const { return sample_ ? error_of_mean(sample_->log_det) : 0; }

// The probes are the same at both points, so their errors nearly cancel, and each probe shows by how much.
double IterativeSolver::slack() const {
  constexpr double kErrors = 5;
  if (!sample_ || !differentiated_) return 0;
  Vector predicted = Vector::Zero(sample_->log_det.size());
  for (int f = 0; f < count_of(covariances_); ++f) {
    const Matrix change = covariances_[f] - differentiated_->covariances[f];
    predicted += differentiated_->traces[f].lazyProduct(ConstVectorView(change.data(), change.size()));
  }
  const double error = error_of_mean(sample_->log_det - differentiated_->log_det + predicted);
  // A far point's own large error is no reason to go there.
  return kErrors * std::min(error, 2 * differentiated_->error);
}

Matrix IterativeSolver::forward_border(const Matrix& rows, Index limit) const {
  Matrix result = product(context_, rows.leftCols(limit), lambda_.topLeftCorner(limit, limit));
  if (limit > 0)
    dense::solve_forward(context_, limit, factor_.data(), factor_.rows(), result.rows(), result.data());
  return result;
}

Matrix IterativeSolver::solve_border(const Matrix& rows, Index limit) const {
  Matrix result = forward_border(rows, limit);
  if (limit > 0)
    dense::solve_backward(context_, limit, factor_.data(), factor_.rows(), result.rows(), result.data());
  return product(context_, result, lambda_.topLeftCorner(limit, limit));
}

Panel IterativeSolver::explained_scores(Index limit) const {
  if (limit == 0) return Panel::zeros(1, arrangement_.num_effects());
  Panel explained(limit, arrangement_.num_effects());
  mix_lanes(context_, padded(forward_border(Matrix::Identity(limit, limit), limit).transpose()), scores_,
            false, explained);
  return explained;
}

const Vector& IterativeSolver::response_scores() {
  if (response_scores_.size() > 0) return response_scores_;
  response_scores_.resize(arrangement_.num_effects());
  const Index count = coefficients_.size();
  for (Index effect = 0; effect < response_scores_.size(); ++effect) {
    const double* own = scores_.at(effect);
    response_scores_[effect] = own[count] - std::inner_product(own, own + count, coefficients_.data(), 0.0);
  }
  return response_scores_;
}

std::vector<Matrix> IterativeSolver::scores() {
  std::vector<Matrix> result;
  for (const Place& place : arrangement_.places)
    result.push_back(
        ConstMatrixView(response_scores().data() + place.first, place.size, place.num_levels).transpose());
  return result;
}

// Gamma has all that the border's factors need, once those that are not chosen have been absorbed too.
std::unique_ptr<Solver> IterativeSolver::restricted_to(const std::vector<int>& factors,
                                                       Covariances covariances) {
  std::vector<Layout::Block> blocks{{1, 0, {}}};
  std::vector<Index> columns;
  for (const int f : factors) {
    const Place& place = arrangement_.places[f];
    if (place.role != Role::border) return nullptr;
    blocks.push_back({place.size, place.num_levels, {}});
    for (Index j = 0; j < place.count(); ++j) columns.push_back(place.first - arrangement_.first_border + j);
  }
  if (evaluate(covariances) == kInfinity) return nullptr;
  const Index count = arrangement_.num_border, num_effects = arrangement_.num_border_effects;
  Matrix held = lambda_.leftCols(num_effects);
  for (const Index j : columns) held.col(j).setZero();
  for (Index j = num_effects; j <= count; ++j) columns.push_back(j);

  Matrix across = product(context_, gamma().topLeftCorner(count + 1, count), held);
  Matrix own = product(context_, held.transpose(), across.topRows(count));
  own.diagonal().array() += 1;
  if (!dense::cholesky(context_, num_effects, own.data(), num_effects)) return nullptr;
  if (num_effects > 0)
    dense::solve_forward(context_, num_effects, own.data(), num_effects, count + 1, across.data());
  const Matrix rest = gamma().topRows(count + 1) - product(context_, across, across.transpose());
  return dense_henderson(context_, std::move(blocks), static_cast<int>(arrangement_.num_fixed()),
                         rest(columns, columns), criterion_);
}

}  // namespace lmmcore::iterative
