// The variance of the error of x'beta + z'b as a prediction, over sigma^2: w'C^-1 w for Henderson's C.
//
// All effects are spherical. With G and the gain of a leaf level as in LevelPosterior, c = Q'W Lambda, and a
// row's loadings l on the leaf and w on the rest,
//
//     a = G^-1 l        v = w - c' gain a        variance = a'a + v' Sigma v
//
// Sigma is the selected inverse of the reduced system. It has every entry that a fitted row needs. Where v
// has very many entries, a solve is faster.
#include <cmath>
#include <utility>

#include "engine/henderson_preparation.h"
#include "linalg/lists.h"

namespace lmmcore {
namespace {

constexpr Index kRowsAtOnce = 2048, kSolvesAtOnce = 32;

// The inverse of the reduced system, in effects that are spherical for the terms as they are given.
struct SphericalSystem {
  SphericalSystem(const Design& design, const Products& of_design, Henderson& engine,
                  const std::vector<TermRoot>& roots, const std::function<LeafPosteriors(double)>& of_leaf)
      : products(of_design),
        layout(products.layout),
        loadings(roots.size()),
        lambda(join_factors(design, roots)),
        inverse(engine.invert_at(lambda)) {
    if (of_leaf) leaf = of_leaf(lambda[0](0, 0));
    num_dense = design.fixed().rank() - design.fixed().num_sparse;
    first_dense = layout.order() - num_dense;
    dense_map = design.fixed().map.rightCols(num_dense).transpose();
    dense_inverse.resize(num_dense, num_dense);
    for (int j = 0; j < num_dense; ++j) {
      for (int i = 0; i < num_dense; ++i) dense_inverse(i, j) = at(first_dense + i, first_dense + j);
    }
  }

  std::vector<Matrix> join_factors(const Design& design, const std::vector<TermRoot>& roots) {
    std::vector<Matrix> joined;
    for (const Factor& factor : design.factors()) joined.push_back(join_terms(factor, roots));
    return joined;
  }

  // A square Lambda for the factor's terms together. Where they have more effects than the factor has
  // columns, the effects are turned so that the data say nothing about the last ones.
  Matrix join_terms(const Factor& factor, const std::vector<TermRoot>& roots) {
    Index rank = 0, first = 0;
    for (const int t : factor.terms) rank += roots[t].given.cols();
    const Index width = std::max<Index>(rank, factor.size());
    Matrix joined = Matrix::Zero(factor.size(), width), turn = Matrix::Identity(width, width);
    for (const int t : factor.terms) {
      joined.middleCols(first, roots[t].given.cols()) = roots[t].conditioned;
      loadings[t].setZero(roots[t].given.rows(), width);
      loadings[t].middleCols(first, roots[t].given.cols()) = roots[t].given;
      first += roots[t].given.cols();
    }
    if (width > factor.size()) turn = dense::spectrum(joined.transpose().lazyProduct(joined)).vectors;
    for (const int t : factor.terms) loadings[t] = Matrix(loadings[t].lazyProduct(turn));
    return joined.lazyProduct(turn.leftCols(factor.size()));
  }

  // An entry of Sigma, or NaN outside the pattern.
  double at(int row, int column) const {
    if (row < column) std::swap(row, column);
    const auto [values, rows, size] = inverse.selected.column(column);
    if (column >= layout.pattern.tail) return values[row - column];
    const int32_t* found = std::lower_bound(rows, rows + size, row);
    return found < rows + size && *found == row ? values[found - rows] : std::nan("");
  }

  const Products& products;
  const Layout& layout;
  std::vector<Matrix> loadings;  // by term: its effects in terms of its factor's spherical ones
  std::vector<Matrix> lambda;    // by factor
  Henderson::Inverse inverse;
  std::optional<LeafPosteriors> leaf;
  int num_dense, first_dense;  // the dense fixed columns
  Matrix dense_map, dense_inverse;
};

[[noreturn]] void refuse_split(const Factor& factor) {
  throw Error("Another grouping splits the fitted rows exactly as '" + factor.name +
              "' does, but not the new rows. Put their terms on one grouping.");
}

// Where the rows' entries on this factor start.
const int64_t* starts_of(const Factor& factor, const PredictedRows& rows) {
  if (rows.terms.empty()) return nullptr;
  for (const int t : factor.terms) {
    if (rows.terms[t].starts) return rows.terms[t].starts;
  }
  return nullptr;
}

}  // namespace

int fitted_level(const Factor& factor, const PredictedRows& rows, Index entry) {
  int level = -1;
  if (rows.terms.empty()) return level;
  for (const int t : factor.terms) {
    const int code = rows.terms[t].codes[entry];
    if (code >= 0 && level >= 0 && code != level) refuse_split(factor);
    level = std::max(level, code);
  }
  return level;
}

namespace {

void check_entries(const Factor& factor, const PredictedRows& rows) {
  const int64_t* starts = starts_of(factor, rows);
  for (int i = 0; i < count_of(factor.terms) && !rows.terms.empty(); ++i) {
    const int64_t* own = rows.terms[factor.terms[i]].starts;
    if (own != starts && !(own && starts && std::equal(own, own + rows.count + 1, starts)))
      refuse_split(factor);
  }
  for (Index entry = 0; entry < (starts ? starts[rows.count] : rows.count); ++entry)
    fitted_level(factor, rows, entry);
}

// One row at a time, after its leaf level. v has three parts: the dense fixed columns, where the difference
// is formed since it can cancel; the row's few other entries; and the level's other columns.
class RowVariance {
 public:
  struct Entry {
    int column;
    double value;
  };

  RowVariance(const Context& context, const Design& design, const SphericalSystem& system,
              const PredictedRows& rows)
      : context_(context),
        design_(design),
        system_(system),
        layout_(system.layout),
        rows_(rows),
        k_(layout_.leaf_size()),
        place_(layout_.order(), -1),
        moved_(k_, layout_.order()),
        weighted_(k_, layout_.order()) {}

  const std::vector<Entry>& entries() const { return entries_; }

  void load_level(int level) {
    for (const int column : columns_) place_[column] = -1;
    columns_.clear();
    num_sparse_ = 0;
    explained_.setZero(k_, k_);
    if (level < 0) return;

    system_.leaf ? copy_level(level) : eliminate_level(level);
    num_sparse_ = count_of(columns_) - system_.num_dense;
    for (int i = 0; i < num_sparse_ && columns_[i] < layout_.num_random;) {
      const auto& node = layout_.pattern.nodes[layout_.pattern.node_of[columns_[i]]];
      block_ = moved_.middleCols(i, node.size).lazyProduct(system_.lambda[node.kind]);
      moved_.middleCols(i, node.size) = block_;
      i += node.size;
    }
  }

  // The products with Sigma that the level's rows share.
  void weigh_level() {
    const int size = count_of(columns_);
    weighted_.leftCols(size).setZero();
    for (int j = 0; j < num_sparse_; ++j) {
      place_[columns_[j]] = j;
      for (int i = j; i < size; ++i) {
        const double entry = system_.at(columns_[i], columns_[j]);
        for (int u = 0; u < k_; ++u) {
          weighted_(u, i) += entry * moved_(u, j);
          if (i > j && i < num_sparse_) weighted_(u, j) += entry * moved_(u, i);
        }
      }
    }
    if (num_sparse_ > 0)
      explained_ = moved_.leftCols(num_sparse_).lazyProduct(weighted_.leftCols(num_sparse_).transpose());
  }

  // Returns the variance of the effects that the data say nothing about.
  double load_row(Index row) {
    entries_.clear();
    leaf_.setZero(k_);
    double unseen = 0;
    for (int f = 0; f < count_of(design_.factors()) && !rows_.terms.empty(); ++f)
      unseen += load_effects(f, row);

    dense_.setZero(system_.num_dense);
    const auto add = [&](int column, double value) {
      if (value == 0) return;
      dense_ += value * system_.dense_map.col(column);
      const int place = design_.sparse_column()[column];
      if (place >= 0)
        entries_.push_back({layout_.num_random + place, value * design_.fixed().map(column, place)});
    };
    const Columns& fixed = rows_.fixed;
    for (int j = 0; j < count_of(fixed.dense); ++j)
      add(fixed.positions[j], fixed.dense[j] ? fixed.dense[j][row] : 1.0);
    for (const Indicators& part : fixed.sparse) {
      if (part.codes[row] >= 0) add(part.start + part.codes[row], part.values ? part.values[row] : 1.0);
    }
    for (int j = num_sparse_; j < count_of(columns_); ++j) dense_[j - num_sparse_] -= along(moved_, j);
    return unseen;
  }

  // Whether a solve is less work than the products with Sigma's entries.
  bool is_wide() const {
    constexpr double kLookUpCost = 20, kLeastWide = 32;
    const double count = count_of(entries_) + (system_.leaf ? num_sparse_ : 0);
    return count > kLeastWide &&
           kLookUpCost * count * count >
               static_cast<double>(layout_.pattern.panels_size) + std::pow(layout_.pattern.tail_order(), 2);
  }
  // Adds v to a row of zeros, and returns a'a.
  double write_row(Matrix& rows, Index i) const {
    for (const Entry& entry : entries_) rows(i, entry.column) += entry.value;
    for (int j = 0; j < num_sparse_; ++j) rows(i, columns_[j]) -= along(moved_, j);
    rows.row(i).tail(system_.num_dense) += dense_;
    return leaf_.squaredNorm();
  }

  // All terms of the variance that hold none of the row's entries.
  double shared_terms() const {
    double sum = 0;
    for (int u = 0; u < k_; ++u) sum += leaf_[u] * (leaf_[u] + along(explained_, u));
    for (int j = 0; j < system_.num_dense; ++j) {
      const double crossed = num_sparse_ > 0 ? along(weighted_, num_sparse_ + j) : 0;
      sum += dense_[j] * (system_.dense_inverse.col(j).dot(dense_) - 2 * crossed);
    }
    return sum;
  }

  // The terms of one entry. inverse(i) is Sigma in row i of its column.
  template <class Inverse>
  double terms_of(const Entry& own, Inverse inverse) const {
    double sum = 0;
    for (const Entry& other : entries_) sum += inverse(other.column) * other.value;
    for (int j = 0; j < system_.num_dense; ++j) sum += 2 * inverse(system_.first_dense + j) * dense_[j];
    if (place_[own.column] >= 0) return own.value * (sum - 2 * along(weighted_, place_[own.column]));
    for (int i = 0; i < num_sparse_; ++i) sum -= 2 * inverse(columns_[i]) * along(moved_, i);
    return own.value * sum;
  }

 private:
  void eliminate_level(int level) {
    const Products& products = system_.products;
    const Index stride = layout_.stride();
    posterior_.load(context_, products, level, system_.lambda[0]);
    const auto add = [&](int column, const double* values, Index step) {
      for (int v = 0; v < k_; ++v) {
        double sum = 0;
        for (int u = 0; u < k_; ++u) sum += posterior_.gain(u, v) * values[u * step];
        moved_(v, count_of(columns_)) = sum;
      }
      columns_.push_back(column);
    };
    if (layout_.first_border() > 0) {
      for (int64_t e = layout_.level_start[level]; e < layout_.level_start[level + 1]; ++e)
        add(layout_.link_column[e], products.links.data() + e * k_, 1);
    }
    for (int j = 0; j < layout_.num_border; ++j)
      add(layout_.first_border() + j, products.border.data() + j * k_ * stride + level, stride);
  }

  void copy_level(int level) {
    const double sd = std::sqrt(system_.leaf->variances[level]);
    posterior_.whitener.setConstant(1, 1, sd);
    moved_ = system_.leaf->moved.col(level).transpose() * (sd > 0 ? 1 / sd : 0);
    for (int j = 0; j < layout_.order(); ++j) columns_.push_back(j);
  }

  double along(const Matrix& by_column, int j) const {
    double sum = 0;
    for (int u = 0; u < k_; ++u) sum += by_column(u, j) * leaf_[u];
    return sum;
  }

  double load_effects(int f, Index row) {
    const Factor& factor = design_.factors()[f];
    if (factor.terms.empty()) return 0;
    const int k = factor.size(), width = static_cast<int>(system_.loadings[factor.terms[0]].cols());
    double unseen = 0;
    beyond_.clear();
    for (const Index entry : entries_of(starts_of(factor, rows_), row)) {
      const int level = fitted_level(factor, rows_, entry);
      unseen += load_spherical(factor, entry);
      if (level < 0) continue;
      if (width > k) beyond_.emplace_back(level, ConstVectorView(&spherical_[k], width - k));
      for (int v = 0; v < k && f == 0; ++v) {
        for (int u = 0; u <= v; ++u) leaf_[v] += posterior_.whitener(u, v) * spherical_[u];
      }
      if (f == 0) continue;
      layout_.factors[f].for_each_node(level, [&](int node, double loading) {
        for (int v = 0; v < k; ++v) {
          if (spherical_[v] != 0)
            entries_.push_back({layout_.factors[f].first_column[node] + v, loading * spherical_[v]});
        }
      });
    }
    return unseen + variance_beyond(factor);
  }

  // An entry's loadings on the spherical effects of its level. Returns the variance of those of a new level.
  double load_spherical(const Factor& factor, Index entry) {
    double unseen = 0;
    spherical_.assign(system_.loadings[factor.terms[0]].cols(), 0.0);
    for (const int t : factor.terms) {
      const PredictedRows::Effects& own = rows_.terms[t];
      const Matrix& loadings = system_.loadings[t];
      for (Index v = 0; v < loadings.cols(); ++v) {
        double sum = 0;
        for (Index u = 0; u < loadings.rows(); ++u)
          sum += loadings(u, v) * (own.columns[u] ? own.columns[u][entry] : 1);
        if (own.codes[entry] >= 0) spherical_[v] += sum;
        if (own.codes[entry] < 0 && rows_.with_new_effects) unseen += sum * sum;
      }
    }
    return unseen;
  }

  // That of the effects of fitted levels that the factor has no columns for. A large precision does not give
  // the covariance between two levels, which only new rows beyond the span of the fitted ones would need.
  double variance_beyond(const Factor& factor) const {
    const SparseRows* covariance = factor.known ? factor.known->covariance() : nullptr;
    double sum = 0;
    for (const auto& [a, left] : beyond_) {
      for (const auto& [b, right] : beyond_) {
        if (a == b) sum += left.dot(right) * (factor.known ? factor.known->variances()[a] : 1);
        if (a != b && covariance) sum += left.dot(right) * (*covariance)(a, b);
      }
    }
    return sum;
  }

  const Context& context_;
  const Design& design_;
  const SphericalSystem& system_;
  const Layout& layout_;
  const PredictedRows& rows_;
  int k_, num_sparse_ = 0;            // the level's columns before the dense fixed ones
  std::vector<int> columns_, place_;  // the level's, and where a column is among them once it is weighed
  Matrix moved_, weighted_;           // gain'c, and its sparse part times Sigma
  LevelPosterior posterior_;
  Matrix explained_, block_;
  std::vector<double> spherical_;
  std::vector<std::pair<int, Vector>> beyond_;  // levels, and the loadings on those effects
  std::vector<Entry> entries_;
  Vector leaf_, dense_;  // a, and the dense part of v
};

// An entry of a row whose terms need Sigma outside its pattern: a new combination of fitted levels.
struct OutsideEntry {
  int column, level, entry;
  Index row;
};

void add_by_solves(const Context& context, const SphericalSystem& system, std::vector<OutsideEntry> outside,
                   RowVariance& work, Vector& variances) {
  std::stable_sort(outside.begin(), outside.end(),
                   [](const OutsideEntry& a, const OutsideEntry& b) { return a.column < b.column; });
  const int order = system.layout.order();
  for (std::size_t first = 0, end = 0; first < outside.size(); first = end) {
    context.poll();
    Matrix solved = Matrix::Zero(kSolvesAtOnce, order);
    std::vector<Index> solve_of;
    for (Index solve = -1; end < outside.size(); ++end) {
      if (end == first || outside[end].column != outside[end - 1].column) ++solve;
      if (solve == kSolvesAtOnce) break;
      solved(solve, outside[end].column) = 1;
      solve_of.push_back(solve);
    }
    system.inverse.cholesky.solve(context, solved, order);
    for (std::size_t i = first; i < end; ++i) {
      work.load_level(outside[i].level);
      work.load_row(outside[i].row);
      variances[outside[i].row] += work.terms_of(work.entries()[outside[i].entry],
                                                 [&](int j) { return solved(solve_of[i - first], j); });
    }
  }
}

// These rows come with the variance of what the data say nothing about.
void add_wide_rows(const Context& context, const SphericalSystem& system, const std::vector<Index>& wide,
                   const std::vector<int>& levels, RowVariance& work, Vector& variances) {
  constexpr Index kWideAtOnce = 128;
  for (Index first = 0; first < count_of(wide); first += kWideAtOnce) {
    context.poll();
    const Index count = std::min(kWideAtOnce, count_of(wide) - first);
    Matrix solved = Matrix::Zero(count, system.layout.order());
    for (Index i = 0; i < count; ++i) {
      const Index row = wide[first + i];
      work.load_level(levels[row]);
      work.load_row(row);
      variances[row] += work.write_row(solved, i);
    }
    system.inverse.cholesky.forward(context, solved, system.layout.order());
    for (Index i = 0; i < count; ++i) variances[wide[first + i]] += solved.row(i).squaredNorm();
  }
}

}  // namespace

Vector HendersonPreparation::row_variances(const Context& context, const Point& point,
                                           const PredictedRows& rows) const {
  const ResponseProducts response = zero_response(layout_);
  Henderson engine(context, *products_, response, kAnyCriterion);
  return variances_from_equations(context, design_, *products_, engine, parameters_.roots(point), rows);
}

Vector variances_from_equations(const Context& context, const Design& design, const Products& products,
                                Henderson& engine, const std::vector<TermRoot>& roots,
                                const PredictedRows& rows,
                                const std::function<LeafPosteriors(double)>& of_leaf) {
  const SphericalSystem system(design, products, engine, roots, of_leaf);
  for (const Factor& factor : design.factors()) check_entries(factor, rows);
  std::vector<int> levels(rows.count);
  for (Index row = 0; row < rows.count; ++row) levels[row] = fitted_level(design.factors()[0], rows, row);
  const std::vector<Index> by_level =
      rows_by_code<Index>(rows.count, levels.data(), design.factors()[0].num_levels + 1, -1).items;

  Vector variances(rows.count);
  const Index num_blocks = (rows.count + kRowsAtOnce - 1) / kRowsAtOnce;
  std::vector<std::vector<OutsideEntry>> outside(num_blocks);
  std::vector<std::vector<Index>> wide(num_blocks);
  std::vector<std::optional<RowVariance>> by_worker(context.threads);
  for_each_item(context, num_blocks, 100 * static_cast<double>(rows.count), [&](Index block, int worker) {
    if (!by_worker[worker]) by_worker[worker].emplace(context, design, system, rows);
    RowVariance& work = *by_worker[worker];
    const Index first = block * kRowsAtOnce;
    bool is_weighed = false;
    for (Index i = first; i < std::min(first + kRowsAtOnce, rows.count); ++i) {
      const Index row = by_level[i];
      if (i == first || levels[row] != levels[by_level[i - 1]]) {
        work.load_level(levels[row]);
        is_weighed = false;
      }
      double sum = variances[row] = work.load_row(row);
      if (work.is_wide()) {
        wide[block].push_back(row);
        continue;
      }
      if (!std::exchange(is_weighed, true)) work.weigh_level();
      sum += work.shared_terms();
      for (int e = 0; e < count_of(work.entries()); ++e) {
        const RowVariance::Entry& own = work.entries()[e];
        const double terms = work.terms_of(own, [&](int j) { return system.at(j, own.column); });
        if (std::isnan(terms)) {
          outside[block].push_back({own.column, levels[row], e, row});
        } else {
          sum += terms;
        }
      }
      variances[row] = sum;
    }
  });

  std::vector<OutsideEntry> all;
  for (const std::vector<OutsideEntry>& part : outside) all.insert(all.end(), part.begin(), part.end());
  RowVariance work(context, design, system, rows);
  add_by_solves(context, system, std::move(all), work, variances);
  for (const std::vector<Index>& part : wide) add_wide_rows(context, system, part, levels, work, variances);
  return variances.cwiseMax(0);
}

}  // namespace lmmcore
