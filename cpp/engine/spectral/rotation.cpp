#include "engine/spectral/rotation.h"

namespace lmmcore {

Rotation::Rotation(const Context& context, const KnownLevels& known, const std::vector<int32_t>& seen,
                   Vector r)
    : known_(known),
      seen_(seen),
      r_(std::move(r)),
      spectrum_(known.spectrum(context, seen, r_)),
      roots_(spectrum_->values.cwiseSqrt()),
      inverse_roots_((roots_.array() > 0).select(roots_.cwiseInverse(), 0)) {}

void Rotation::turn(const Context& context, double* columns, Index ld, Index width) const {
  if (width == 0) return;
  auto given = MatrixView(columns, ld, width).topRows(order());
  Matrix turned(order(), width);
  // The eigenvectors are LAPACK's already, and its product is faster.
  Context own = context;
  own.lapack_order = std::min(context.lapack_order, dense::kLapackSpectrumOrder);
  dense::transpose_times(own, spectrum_->vectors, given, turned.data());
  given = turned;
}

void Rotation::turn_back(const Context& context, Matrix& columns) const {
  const Matrix rows = columns.transpose();
  dense::times_transpose(context, spectrum_->vectors, rows, columns.data());
}

Vector Rotation::on_levels(const Vector& effects) const {
  Vector spread = Vector::Zero(known_.size());
  spread(seen_) = r_.cwiseProduct(spectrum_->vectors * effects.cwiseProduct(inverse_roots_));
  return known_.covariance()->times(spread);
}

// A level with rows has G = R^-1 U sqrt(S), and nothing left. That is no use where R is next to nothing.
Matrix Rotation::loadings(const Context& context, Index first, Index count, Vector& unseen) const {
  constexpr double kFaintShare = 1e-8;  // of the largest eigenvalue
  Matrix result(order(), count);
  unseen.setZero(count);
  std::vector<Index> others;
  for (Index j = 0; j < count; ++j) {
    const Index place = std::ranges::lower_bound(seen_, first + j) - seen_.begin();
    if (place < order() && seen_[place] == first + j &&
        r_[place] * r_[place] * known_.variances()[first + j] > kFaintShare * spectrum_->values[0]) {
      result.col(j) = spectrum_->vectors.row(place).transpose().cwiseProduct(roots_) / r_[place];
    } else {
      others.push_back(j);
    }
  }
  Matrix related(order(), count_of(others));
  for (Index j = 0; j < related.cols(); ++j) {
    for (Index i = 0; i < order(); ++i)
      related(i, j) = r_[i] * (*known_.covariance())(static_cast<int>(first + others[j]), seen_[i]);
  }
  turn(context, related.data(), order(), related.cols());
  for (Index j = 0; j < related.cols(); ++j) {
    result.col(others[j]) = related.col(j).cwiseProduct(inverse_roots_);
    unseen[others[j]] =
        std::max(known_.variances()[first + others[j]] - result.col(others[j]).squaredNorm(), 0.0);
  }
  return result;
}

// A turned level's spherical effect has the precision 1 + root^2 s.
LeafPosteriors Rotation::posteriors(const Context& context, const Products& products, double root) const {
  constexpr Index kLevelsAtOnce = 256;
  const Layout& layout = products.layout;
  const Vector shrinks = (1 + root * root * spectrum_->values.array()).inverse();
  const Matrix gains =
      (root * shrinks.cwiseProduct(roots_)).asDiagonal() *
      ConstMatrixView(products.border.data(), layout.stride(), layout.order()).topRows(order());
  LeafPosteriors result{Vector(known_.size()), Matrix(layout.order(), known_.size())};
  Vector unseen;
  for (Index first = 0; first < known_.size(); first += kLevelsAtOnce) {
    context.poll();
    const Index count = std::min(kLevelsAtOnce, known_.size() - first);
    const Matrix g = loadings(context, first, count, unseen);
    result.variances.segment(first, count) = unseen + g.cwiseAbs2().transpose() * shrinks;
    dense::transpose_times(context, gains, g, result.moved.data() + first * layout.order());
  }
  return result;
}

}  // namespace lmmcore
