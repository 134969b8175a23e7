#include "batch/forms.h"

#include "batch/sparse_forms.h"

namespace lmmcore {
namespace {

// Work is in multiply-adds at the speed of dense products.
constexpr double kProjectionWorkPerRow = 400;

// For any model: the engine applies P to each column.
class ProjectedForms final : public QuadraticForms {
 public:
  ProjectedForms(const Model& model, const Point& point, const Units& units)
      : preparation_(model.preparation()), point_(point), units_(units) {}

  // Each tile costs a factorisation.
  Index tile_size() const override {
    constexpr Index kMostNumbers = 1 << 21, kLeast = 8, kMost = 256;
    return std::clamp(kMostNumbers / (units_.num_rows() * units_.width()), kLeast, kMost);
  }
  double work() const {
    const auto order = static_cast<double>(preparation_.dense_order());
    return units_.width() *
               (kProjectionWorkPerRow * static_cast<double>(units_.num_rows()) + 2 * order * order) +
           preparation_.work(0).iteration / static_cast<double>(tile_size());
  }

  Matrix project(const Context& context, Matrix columns) const {
    preparation_.project(context, point_, MatrixView(columns.data(), columns.rows(), columns.cols()));
    return columns;
  }

  Matrix evaluate(const Context& context, const Matrix& tile, const Matrix&) const override {
    const int m = units_.width();
    const Matrix columns = units_.expand(tile), projected = project(context, columns);
    Matrix forms(tile.rows(), num_pairs(units_));
    for (Index j = 0; j < tile.rows(); ++j) {
      for (int u = 0; u < m; ++u) {
        for (int v = 0; v <= u; ++v) forms(j, u + v) = columns.col(j * m + u).dot(projected.col(j * m + v));
      }
    }
    return forms;
  }

 private:
  const Preparation& preparation_;
  Point point_;
  const Units& units_;
};

// For few units, or a dense covariance: each A_u'P A_v is written out, as a lower triangle with the same
// form.
class DenseForms final : public QuadraticForms {
 public:
  DenseForms(const Context& context, const ProjectedForms& projection, const Units& units)
      : triangles_(num_pairs(units), Matrix(units.count, units.count)) {
    const int m = units.width();
    const Index size = units.count;
    for (Index first = 0; first < size; first += projection.tile_size()) {
      const Index count = std::min(projection.tile_size(), size - first);
      Matrix picks = Matrix::Zero(count, size);
      picks.middleCols(first, count).setIdentity();
      const Matrix projected = projection.project(context, units.expand(picks));
      for (int u = 0; u < m; ++u) {
        const Matrix sums = units.collapse(u, projected);
        for (int v = 0; v <= u; ++v)
          triangles_[u + v].middleRows(first, count) = sums(Eigen::seqN(v, count, m), Eigen::all);
      }
    }
    for (Matrix& triangle : triangles_) {
      for (Index j = 1; j < size; ++j) {
        triangle.row(j).head(j) += triangle.col(j).head(j).transpose();
        triangle.col(j).head(j).setZero();
      }
    }
  }

  Index tile_size() const override { return 192; }

  Matrix evaluate(const Context& context, const Matrix& tile, const Matrix&) const override {
    constexpr Index kPanel = 192;
    Matrix forms = Matrix::Zero(tile.rows(), count_of(triangles_)), products(tile.rows(), kPanel);
    for (int pair = 0; pair < count_of(triangles_); ++pair) {
      for (Index first = 0; first < tile.cols(); first += kPanel) {
        const Index count = std::min(kPanel, tile.cols() - first), end = first + count;
        dense::times_transpose(context, tile.leftCols(end), triangles_[pair].block(first, 0, count, end),
                               products.data());
        for (Index i = 0; i < count; ++i)
          forms.col(pair) += products.col(i).cwiseProduct(tile.col(first + i));
      }
    }
    return forms;
  }

 private:
  std::vector<Matrix> triangles_;
};

}  // namespace

std::unique_ptr<QuadraticForms> choose_forms(const Context& context, const Model& model, const Point& point,
                                             const Matrix& fixed_factor, const Units& units, Index count) {
  constexpr double kMostDenseNumbers = 1 << 25;
  auto projection = std::make_unique<ProjectedForms>(model, point, units);
  std::unique_ptr<SparseForms> sparse = SparseForms::of(context, model, point, fixed_factor, units);
  const auto size = static_cast<double>(units.count),
             order = static_cast<double>(model.preparation().dense_order());
  const double numbers = num_pairs(units) * size * size, each = sparse ? sparse->work() : projection->work();
  // An engine with a dense matrix of this order holds several of them.
  if (numbers <= std::max(kMostDenseNumbers, 3 * order * order) &&
      size * projection->work() + static_cast<double>(count) * numbers / 2 <
          static_cast<double>(count) * each)
    return std::make_unique<DenseForms>(context, *projection, units);
  if (sparse) return sparse;
  return projection;
}

}  // namespace lmmcore
