#include "batch/sparse_forms.h"

#include "batch/by_rows.h"
#include "design/row_passes.h"
#include "engine/henderson_preparation.h"

namespace lmmcore {
namespace {

using Triplets = std::vector<Eigen::Triplet<double, int64_t>>;

bool lies_within(const int32_t* codes, int num_levels, const Units& units) {
  std::vector<int32_t> unit_of(num_levels);
  for (Index i = 0; i < units.num_rows(); ++i) unit_of[codes[i]] = units.of_row[i];
  for (Index i = 0; i < units.num_rows(); ++i) {
    if (unit_of[codes[i]] != units.of_row[i]) return false;
  }
  return true;
}

bool are_independent(const DesignSpec& spec, const Units& units) {
  const auto is_inside = [&](const TermSpec& term) {
    return term.is_plain() && lies_within(term.codes, term.num_levels, units);
  };
  const ResidualSpec& residual = spec.residual;
  return std::ranges::all_of(spec.terms, is_inside) &&
         (!residual.groups || lies_within(residual.groups, residual.num_groups, units));
}

// out += tile * matrix.
template <class Sparse>
void add_product(const Matrix& tile, const Sparse& matrix, Matrix& out) {
  for (Index j = 0; j < matrix.cols(); ++j) {
    for (typename Sparse::InnerIterator entry(matrix, j); entry; ++entry)
      out.col(j) += entry.value() * tile.col(entry.row());
  }
}

}  // namespace

// Henderson's equations of a plain model, factorised at a point.
struct SparseForms::Equations {
  Equations(const Context& given, const Design& design, const Covariances& covariances)
      : context(given), structure(context, design), products(structure.layout) {
    fill_products(context, design, structure.runs, products);
    response = zero_response(layout());
    for (const Matrix& covariance : covariances) {
      const auto [values, vectors] = dense::spectrum(covariance);
      roots.push_back(vectors * values.cwiseMax(0).cwiseSqrt().asDiagonal());
    }
    cholesky = &engine.emplace(context, products, response, kAnyCriterion).invert_at(roots).cholesky;
    context.interrupt = nullptr;
  }
  const Layout& layout() const { return structure.layout; }

  // F: each level's Z root G^-T, as in LevelPosterior.
  Sparse leaf_columns(const Design& design) const {
    const Factor& leaf = design.factors()[0];
    const Index n = design.num_rows(), k = leaf.size();
    if (!leaf.codes) return {n, 0};
    const Matrix z = on_all_rows(context, leaf.conditioned, n, design.weights());
    const Lists rows = rows_by_code(n, leaf.codes, leaf.num_levels);
    Triplets entries;
    entries.reserve(n * k);
    LevelPosterior posterior;
    Matrix loadings;
    for (int level = 0; level < leaf.num_levels; ++level) {
      posterior.load(context, products, level, roots[0]);
      loadings = roots[0].lazyProduct(posterior.whitener);
      rows.for_each(level, [&](int32_t row) {
        for (Index v = 0; v < k; ++v)
          entries.emplace_back(row, level * k + v, z.row(row).dot(loadings.col(v)));
      });
    }
    return sparse_matrix(n, leaf.num_levels * k, entries);
  }

  // W Lambda, but for the dense fixed columns.
  Sparse reduced_columns(const Design& design) const {
    const BlockPattern& pattern = layout().pattern;
    Triplets triplets;
    Entries entries(design, layout(), kSpanRows);
    for (const Span& span : all_spans(design.num_rows())) {
      entries.load(context, span);
      for (int slot = 0; slot < entries.num_slots(); ++slot) {
        for (Index i = 0; i < span.count; ++i) {
          const int column = entries.columns(slot)[i];
          if (column < 0) continue;
          const double value = entries.values(slot)[i];
          if (column >= layout().num_random) {
            triplets.emplace_back(span.first + i, column, value);
            continue;
          }
          const BlockPattern::Node& node = pattern.nodes[pattern.node_of[column]];
          for (int v = 0; v < node.size; ++v)
            triplets.emplace_back(span.first + i, node.first + v,
                                  value * roots[node.kind](column - node.first, v));
        }
      }
    }
    return sparse_matrix(design.num_rows(), layout().order(), triplets);
  }

  static Sparse sparse_matrix(Index rows, Index columns, const Triplets& entries) {
    Sparse matrix(rows, columns);
    matrix.setFromTriplets(entries.begin(), entries.end());
    return matrix;
  }

  Context context;
  HendersonPreparation::Structure structure;
  Products products;
  ResponseProducts response;
  std::vector<Matrix> roots;  // by factor
  std::optional<Henderson> engine;
  const BlockCholesky* cholesky;
};

SparseForms::SparseForms(const Units& units) : units_(units), diagonals_(num_pairs(units), units.count) {}
SparseForms::~SparseForms() = default;

std::unique_ptr<SparseForms> SparseForms::of(const Context& context, const Model& model, const Point& point,
                                             const Matrix& fixed_factor, const Units& units) {
  const DesignSpec& spec = model.design().spec();
  auto forms = std::make_unique<SparseForms>(units);
  // Sparse fixed columns stay sparse in the equations.
  const bool has_equations = spec.is_plain() && model.preparation().kind() == EngineKind::henderson;
  if (are_independent(spec, units) && !(has_equations && model.design().fixed().num_sparse > 0)) {
    forms->fill_within_units(context, model, point, fixed_factor);
  } else if (has_equations) {
    forms->fill_by_equations(context, model, point);
  } else {
    return nullptr;
  }
  return forms;
}

// Without fixed effects, P is V^-1. As that is block diagonal, V^-1 A_u g is g times V^-1 A_u 1.
void SparseForms::fill_within_units(const Context& context, const Model& model, const Point& point,
                                    const Matrix& fixed_factor) {
  const Design& design = model.design();
  const Index n = design.num_rows(), p = design.fixed().rank();
  DesignSpec bare = design.spec();
  bare.fixed = {};
  Matrix solved = units_.multipliers;
  Model(context, model, std::move(bare))
      .preparation()
      .project(context, point, {solved.data(), n, solved.cols()});

  Matrix x = on_all_rows(context, {design.spec().fixed, design.fixed().map}, n, {context, 0, nullptr});
  if (p > 0) dense::solve_forward(context, p, fixed_factor.data(), p, n, x.data());
  const Units weighted{units_.count, units_.of_row, solved};
  dense_.resize(units_.width() * p, units_.count);
  for (int u = 0; u < units_.width(); ++u) {
    dense_.middleRows(u * p, p) = weighted.collapse(u, x);
    for (int v = 0; v <= u; ++v) diagonals_.row(u + v) = weighted.collapse(u, units_.multipliers.col(v));
  }
}

void SparseForms::fill_by_equations(const Context& context, const Model& model, const Point& point) {
  const Design& design = model.design();
  const Index n = design.num_rows(), p = design.dense_fixed().width();
  equations_ = std::make_unique<Equations>(context, design, model.parameters().space().covariances(point));
  const Sparse f = equations_->leaf_columns(design), w = equations_->reduced_columns(design);
  links_ = -Sparse(Sparse(f.transpose()) * w);
  Matrix x = on_all_rows(context, design.dense_fixed(), n, design.weights());
  for (Index j = 0; j < p; ++j) x.col(j) -= f * Vector(f.transpose() * x.col(j));

  Units weighted = units_;
  for (Index i = 0; i < n; ++i) weighted.multipliers.row(i) *= design.weights()[i];
  dense_.resize(units_.width() * p, units_.count);
  for (int u = 0; u < units_.width(); ++u) {
    dense_.middleRows(u * p, p) = weighted.collapse(u, x);
    for (int v = 0; v <= u; ++v) diagonals_.row(u + v) = weighted.collapse(u, weighted.multipliers.col(v));
    Triplets entries;
    for (Index i = 0; i < n; ++i) entries.emplace_back(units_.of_row[i], i, weighted.multipliers(i, u));
    const Sparse to_rows = Equations::sparse_matrix(units_.count, n, entries);
    to_leaf_.push_back(to_rows * f);
    to_reduced_.push_back(to_rows * w);
  }
}

Index SparseForms::tile_size() const {
  constexpr Index kManyColumns = 1 << 16;
  return std::max({units_.count, links_.rows(), links_.cols()}) > kManyColumns ? 8 : 32;
}

double SparseForms::work() const {
  constexpr double kSparseCost = 8;
  const auto dense = static_cast<double>(dense_.size() + diagonals_.size());
  if (!equations_) return dense;
  const BlockPattern& pattern = equations_->layout().pattern;
  const auto entries =
      static_cast<double>(to_leaf_[0].nonZeros() + to_reduced_[0].nonZeros() + links_.nonZeros());
  return dense + units_.width() * (kSparseCost * entries + 2.0 * static_cast<double>(pattern.panels_size) +
                                   std::pow(pattern.tail_order(), 2) / 2);
}

Matrix SparseForms::evaluate(const Context& context, const Matrix& tile, const Matrix& squares) const {
  const int m = units_.width();
  const Index count = tile.rows(), p = dense_.rows() / m;
  Matrix forms(count, diagonals_.rows()), fixed(count, dense_.rows());
  dense::times_transpose(context, squares, diagonals_, forms.data());
  if (p > 0) dense::times_transpose(context, tile, dense_, fixed.data());
  // By u, the vectors whose products are taken off.
  std::vector<Matrix> on_leaf(m, Matrix::Zero(count, links_.rows())), reduced(m);
  for (int u = 0; u < m; ++u) {
    reduced[u].setZero(count, equations_ ? links_.cols() : p);
    reduced[u].rightCols(p) = fixed.middleCols(u * p, p);
    if (equations_) {
      add_product(tile, to_leaf_[u], on_leaf[u]);
      add_product(tile, to_reduced_[u], reduced[u]);
      add_product(on_leaf[u], links_, reduced[u]);
      equations_->cholesky->forward(context, reduced[u], equations_->layout().order());
    }
    for (int v = 0; v <= u; ++v) {
      for (const std::vector<Matrix>* part : {&on_leaf, &reduced}) {
        for (Index j = 0; j < (*part)[u].cols(); ++j)
          forms.col(u + v) -= (*part)[u].col(j).cwiseProduct((*part)[v].col(j));
      }
    }
  }
  return forms;
}

}  // namespace lmmcore
