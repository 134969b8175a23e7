#include "engine/spectral/rotation.h"

namespace lmmcore {
namespace {

// rows * vectors. Unlike vectors' * columns, it reads the large matrix in the order in which that is stored.
Matrix turned_rows(const Context& context, const Matrix& rows, const Matrix& vectors) {
  constexpr Index kColumns = 192, kInner = 208;  // a piece that stays in the second cache
  const Index count = rows.rows(), order = vectors.rows();
  Matrix result(count, order);
  const double work = static_cast<double>(count) * static_cast<double>(vectors.size()) / 8;
  for_each_item(context, (order + kColumns - 1) / kColumns, work, [&](Index item, int) {
    const Index column = item * kColumns, width = std::min(kColumns, order - column);
    Matrix piece;
    for (Index first = 0; first < order; first += kInner) {
      piece = vectors.block(first, column, std::min(kInner, order - first), width);
      context.kernels->multiply({count, piece.rows(), width, 1.0, &rows(0, first), count, piece.data(), 1,
                                 piece.rows(), &result(0, column), count, first > 0});
    }
  });
  return result;
}

}  // namespace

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
  constexpr Index kManyColumns = 48;
  if (width >= kManyColumns && width < context.lapack_order) {
    given = turned_rows(context, given.transpose(), spectrum_->vectors).transpose();
    return;
  }
  Matrix turned(order(), width);
  dense::transpose_times(context, spectrum_->vectors, given, turned.data());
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
