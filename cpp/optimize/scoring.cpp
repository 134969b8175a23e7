#include "optimize/scoring.h"

#include <cmath>

namespace lmmcore {
namespace {

// Eigenvalues of a levelled information below this are rounding error.
constexpr double kNoInformation = 1e-11;
// The convergence test is run once a sweep gains less than this many tolerances.
constexpr double kNearlyDone = 1e3;
// This many sweeps in a row that gain only rounding error are a stall.
constexpr int kMostIdleSweeps = 5;

// The cones that move together.
using ConeBlock = std::vector<int>;

std::vector<ConeBlock> cone_blocks(const Space& space, bool is_joint, const std::vector<bool>& is_held) {
  std::vector<ConeBlock> blocks;
  for (int c = 0; c < count_of(space.cones); ++c) {
    if (is_held[c]) continue;
    if (blocks.empty() || (!is_joint && space.cones[blocks.back()[0]].factor != space.cones[c].factor))
      blocks.emplace_back();
    blocks.back().push_back(c);
  }
  return blocks;
}

// -matrix^+ gradient.
Vector pseudo_step(const Matrix& matrix, const Vector& gradient) {
  const dense::Spectrum parts = dense::spectrum(matrix);
  Vector step = Vector::Zero(gradient.size());
  for (Index j = 0; j < step.size() && parts.values[j] > kNoInformation * parts.values[0]; ++j)
    step -= parts.vectors.col(j) * (parts.vectors.col(j).dot(gradient) / parts.values[j]);
  return step;
}

// A cone's chart coordinates by the variant's: a column for each of those. `root` is Theta's Cholesky
// factor, where that is what moves.
Matrix cone_jacobian(Coordinates coordinates, const Matrix& scaling, const Matrix& root) {
  const Index k = scaling.rows(), count = k * (k + 1) / 2;
  Matrix jacobian(count, coordinates == Coordinates::full ? k * k : count);
  // Linear coordinates give the same step in any basis, so theirs is the chart's.
  Matrix left = Matrix::Identity(k, k), right = left;
  if (coordinates == Coordinates::cholesky) {
    for (Index i = 0; i < k; ++i) left.row(i) = scaling.col(i).transpose() / scaling.col(i).squaredNorm();
    right = small_product(left, root);
  }
  for (Index j = 0, a = 0; j < k; ++j) {
    for (Index i = coordinates == Coordinates::full ? 0 : j; i < k; ++i, ++a) {
      const bool counts_once =
          coordinates == Coordinates::full || (coordinates == Coordinates::half && i == j);
      const Matrix outer = small_product(left.col(i), right.col(j).transpose());
      pack((counts_once ? 0.5 : 1.0) * (outer + outer.transpose()), &jacobian(0, a));
    }
  }
  return jacobian;
}

// One block's scoring step, from the point at which the engine was evaluated.
class Proposal {
 public:
  Proposal(const Context& context, Engine& engine, const Space& space, const Point& point,
           const std::vector<Matrix>& roots, const ConeBlock& block, ScoringVariant variant)
      : chart_(space, point), block_(block), is_cholesky_(variant.coordinates == Coordinates::cholesky) {
    read_model(engine, space, variant.is_joint);
    const Vector move = free_step(context, roots, variant.coordinates);
    gain_ = -gradient_.dot(move) / 2;
    target_ = {origin_ + move, sizes_, gain_};
    if (!is_cholesky_ && std::isfinite(gain_) && !is_inside(target_.x)) project(context, move);
  }

  double gain() const { return gain_; }

  // Moves the block's cones of the proposal's own point by a share of the step.
  void apply(double share, Point& point, std::vector<Matrix>& roots) const {
    const Vector x = (share * target_.x + (1 - share) * origin_).cwiseProduct(scale_);
    for (int b = 0, first = 0; b < count_of(block_); first += chart_.count(block_[b++])) {
      const int c = block_[b], k = sizes_[b];
      if (k < 0) {
        Vector whole = chart_.origin;
        whole.segment(chart_.first[c], -k) = x.segment(first, -k);
        point[c].values = chart_.parameters_at(c, whole);
      } else if (is_cholesky_) {
        for (int j = 0, a = first; j < k; ++j) {
          for (int i = j; i < k; ++i) roots[c](i, j) += share * own_step_[a++];
        }
        point[c] = theta_of(roots[c], Matrix::Identity(k, k), k);
      } else {
        point[c] = theta_of(chart_.scalings[c], unpack(&x[first], k), share == 1 ? target_.ranks[b] : k);
      }
    }
  }

 private:
  Directions block_directions(const Space& space) const {
    Directions directions = chart_.directions;
    for (Matrix& of_factor : directions) of_factor.resize(of_factor.rows(), 0);
    for (const int c : block_) {
      const Matrix own = directions_of(space.cones[c].to_conditioned, chart_.scalings[c], 1 / kRootTwo);
      Matrix& all = directions[space.cones[c].factor];
      all.conservativeResize(Eigen::NoChange, all.cols() + own.cols());
      all.rightCols(own.cols()) = own;
    }
    return directions;
  }

  static Derivatives part_of(const Derivatives& d, const std::vector<int>& own) {
    return {d.trace(own), d.quadratic(own), d.moved(own, own), d.products(own, own), d.profiled};
  }

  // The block's score and information, in chart coordinates that are levelled from cone to cone.
  void read_model(Engine& engine, const Space& space, bool is_joint) {
    std::vector<double> origin;
    std::vector<int> own;
    for (const int c : block_) {
      sizes_.push_back(chart_.sizes[c]);
      for (int a = chart_.first[c]; a < chart_.first[c + 1]; ++a)
        origin.push_back(chart_.origin[own.emplace_back(a)]);
    }
    const Derivatives derivatives = space.has_curves() || space.has_residual_parameters()
                                        ? part_of(chart_.differentiate(engine, Detail::exact), own)
                                        : engine.differentiate(block_directions(space), Detail::exact);
    information_ = is_joint ? derivatives.expected() : derivatives.products;
    scale_.resize(count_of(origin));
    for (int b = 0, first = 0; b < count_of(block_); first += chart_.count(block_[b++])) {
      const int count = chart_.count(block_[b]);
      const double largest = information_.diagonal().segment(first, count).maxCoeff();
      scale_.segment(first, count).setConstant(1 / std::sqrt(std::max(largest, 1e-30)));
    }
    information_ = scale_.asDiagonal() * information_ * scale_.asDiagonal();
    gradient_ = derivatives.score().cwiseProduct(scale_);
    origin_ = ConstVectorView(origin.data(), scale_.size()).cwiseQuotient(scale_);
  }

  // Sets the step in the variant's coordinates, and returns what it is in the model's, to first order.
  Vector free_step(const Context& context, const std::vector<Matrix>& roots, Coordinates coordinates) {
    Matrix jacobian(origin_.size(), 0);
    for (int b = 0, first = 0; b < count_of(block_); first += chart_.count(block_[b++])) {
      // A curve's Jacobian is the paper's constraint matrix, and the chart has applied it.
      const Matrix own = sizes_[b] < 0
                             ? Matrix::Identity(-sizes_[b], -sizes_[b]).eval()
                             : cone_jacobian(coordinates, chart_.scalings[block_[b]], roots[block_[b]]);
      jacobian.conservativeResize(Eigen::NoChange, jacobian.cols() + own.cols());
      jacobian.rightCols(own.cols()).setZero();
      jacobian.block(first, jacobian.cols() - own.cols(), own.rows(), own.cols()) = own / scale_[first];
    }
    const Index count = jacobian.cols();
    Vector units(count);
    for (Index a = 0; a < count; ++a)
      jacobian.col(a) *= units[a] = 1 / std::max(jacobian.col(a).norm(), 1e-150);
    Matrix half(jacobian.rows(), count), information(count, count);
    dense::transpose_times(context, information_, jacobian, half.data());
    dense::transpose_times(context, jacobian, half, information.data());
    const Vector step = pseudo_step(information, small_product(jacobian.transpose(), gradient_));
    own_step_ = step.cwiseProduct(units);
    return small_product(jacobian, step);
  }

  bool is_inside(const Vector& x) const {
    for (int b = 0, first = 0; b < count_of(block_); first += chart_.count(block_[b++])) {
      if (sizes_[b] < 0 || !(dense::spectrum(unpack(&x[first], sizes_[b])).values.minCoeff() > 0))
        return false;
    }
    return true;
  }

  // The point of the cones that is nearest to the free step's end, in the metric of the information.
  void project(const Context& context, const Vector& move) {
    Matrix metric = information_;
    add_ridge(context, metric, kNoInformation);
    target_ = minimise_on_cones(context, sizes_, origin_, small_product(metric, -move), metric,
                                bounds_of(chart_, block_, scale_));
    gain_ = target_.gain;
  }

  Chart chart_;
  const ConeBlock& block_;
  bool is_cholesky_;
  std::vector<int> sizes_;
  Vector scale_, origin_, gradient_, own_step_;
  Matrix information_;
  ConeMinimum target_;
  double gain_;
};

// By cone: whether the fixed effects leave nothing of its columns. Its variance is then held at zero.
std::vector<bool> absorbed_cones(Engine& engine, const Space& space) {
  const Point zero = space.multiple_of_identity(0);
  const Chart chart(space, zero);
  engine.evaluate(space.covariances(zero));
  const Vector trace = chart.differentiate(engine, Detail::none).trace;
  std::vector<bool> is_absorbed;
  for (int c = 0; c < count_of(zero); ++c) {
    is_absorbed.push_back(c < space.first_residual() && !space.cones[c].curve &&
                          trace.segment(chart.first[c], chart.count(c)).maxCoeff() <
                              1e-11 * space.cones[c].num_levels);
  }
  return is_absorbed;
}

// A zero column of a Cholesky factor would never move, so Theta is made positive definite first.
Matrix definite_root(const Context& context, const Cone& cone, dense::Spectrum& theta) {
  for (Index j = 0; j < theta.values.size(); ++j) {
    theta.values[j] =
        std::max(theta.values[j] > 0 ? theta.values[j] : cone.resolution, 1e-12 * theta.values[0]);
  }
  Matrix root = congruence(theta.vectors, theta.values.asDiagonal());
  dense::cholesky(context, root.rows(), root.data(), root.rows());
  for (Index j = 1; j < root.cols(); ++j) root.col(j).head(j).setZero();
  theta = theta_of(root, Matrix::Identity(root.rows(), root.rows()), cone.size());
  return root;
}

}  // namespace

Point scoring_start(const Context& context, Engine& engine, const Space& space) {
  const Point zero = space.multiple_of_identity(0);
  Point start = zero;
  std::vector<Matrix> roots(zero.size());
  engine.evaluate(space.covariances(zero));
  for (const ConeBlock& block : cone_blocks(space, false, std::vector<bool>(zero.size())))
    Proposal(context, engine, space, zero, roots, block, {Coordinates::full, false}).apply(1, start, roots);
  return start;
}

Optimum fisher_scoring(const Context& context, Engine& engine, const Space& space, const Settings& settings,
                       ScoringVariant variant, Point start, Judge& judge, const Observer& observe,
                       int& evaluations) {
  const auto evaluate = [&](const Point& point) {
    ++evaluations;
    return engine.evaluate(space.covariances(point));
  };
  const std::vector<bool> is_absorbed = absorbed_cones(engine, space);
  const std::vector<ConeBlock> blocks = cone_blocks(space, variant.is_joint, is_absorbed);
  std::vector<Matrix> roots(start.size());
  for (int c = 0; c < count_of(start); ++c) {
    if (is_absorbed[c]) {
      start[c].values.setZero();
    } else if (variant.coordinates == Coordinates::cholesky) {
      roots[c] = definite_root(context, space.cones[c], start[c]);
    }
  }
  Optimum at{std::move(start)};
  at.value = evaluate(at.point);
  at.noise = engine.noise();
  if (at.value == kInfinity) return at;
  observe({0, at.value, &at.point});

  // Returns the share of the step that was taken. A step that gains far less than it promised would only
  // cross the valley and back, so it is halved too.
  const auto take = [&](const Proposal& proposal) {
    for (double share = 1; share * proposal.gain() > at.noise / 4 && share > 1e-18; share /= 2) {
      Point point = at.point;
      std::vector<Matrix> moved = roots;
      proposal.apply(share, point, moved);
      const double value = evaluate(point);
      if (!(value <= at.value - 0.1 * std::min(share * proposal.gain(), 10.0) + at.noise)) continue;
      at.point = std::move(point);
      at.value = value;
      at.noise = engine.noise();
      roots = std::move(moved);
      return share;
    }
    evaluate(at.point);
    return 0.0;
  };

  for (int idle = 0; at.iterations < settings.max_iterations;) {
    const double before = at.value;
    double gain = 0, length = kInfinity;
    for (const ConeBlock& block : blocks) {
      const Proposal proposal(context, engine, space, at.point, roots, block, variant);
      gain += proposal.gain();
      if (const double share = take(proposal); share > 0) length = std::min(length, share);
    }
    const bool has_moved = length < kInfinity;
    if (has_moved) observe({++at.iterations, at.value, &at.point, gain, length});
    idle = before - at.value > at.noise ? 0 : idle + 1;
    if (before - at.value <= kNearlyDone * std::max(settings.tolerance, at.noise) && judge.accepts(at))
      return at;
    if (!has_moved || idle >= kMostIdleSweeps) return at;
  }
  if (!judge.accepts(at)) at.stop = Stop::max_iterations;
  return at;
}

}  // namespace lmmcore
