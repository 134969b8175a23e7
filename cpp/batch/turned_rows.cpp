#include "batch/turned_rows.h"

#include "batch/by_rows.h"
#include "engine/spectral/preparation.h"

namespace lmmcore {

bool TurnedRows::applies_to(const Model& model) {
  const std::vector<TermSpec>& terms = model.design().spec().terms;
  return model.preparation().kind() == EngineKind::spectral && terms.size() == 1 &&
         terms[0].columns.size() == 1;
}

TurnedRows::TurnedRows(const Context& context, const Model& model, const double* y)
    : design_(model.design()),
      rotation_(static_cast<const SpectralPreparation&>(model.preparation()).rotation()) {
  const Factor& leaf = design_.factors()[0];
  const Index n = design_.num_rows(), p = design_.fixed().rank();
  rows_ = rows_by_code(n, leaf.codes, leaf.num_levels);
  rows_.start.erase(std::unique(rows_.start.begin(), rows_.start.end()),
                    rows_.start.end());  // levels without rows
  directions_ = on_all_rows(context, leaf.conditioned, n, design_.weights()).col(0)(rows_.items);
  loadings_.setZero(n);
  for (int level = 0; level < rows_.size(); ++level) {
    auto own = directions_.segment(rows_.start[level], rows_.length(level));
    if (own.squaredNorm() == 0) own[0] = 1;
    own.normalize();
    codes_.resize(rows_.start[level + 1], level);
    loadings_[rows_.start[level]] = rotation_.roots()[level] / leaf.map(0, 0);
  }
  Matrix given(n, p + 1);
  given << on_all_rows(context, {design_.spec().fixed, design_.fixed().map}, n, {context, 0, nullptr}),
      ConstVectorView(y, n);
  columns_ = turn(context, std::move(given));

  DesignSpec spec{n, {}, design_.spec().terms, nullptr, design_.spec().sigma};
  for (Index j = 0; j < p; ++j) spec.fixed.append(&columns_(0, j));
  TermSpec& term = spec.terms[0];
  term.is_turned = true;
  term.codes = codes_.data();
  term.num_levels = rows_.size();
  term.columns = {loadings_.data()};
  term.known = nullptr;
  const Conditioning of_factors{design_.conditioning().factors};
  model_.emplace(context, std::move(spec), &of_factors);
}

// With the direction q, the reflection of x has q'x first, and then x_i - q_i (q'x +- x_0) / (1 + |q_0|).
Matrix TurnedRows::turn(const Context& context, Matrix columns) const {
  const Index n = columns.rows(), num_levels = rows_.size();
  Matrix firsts(num_levels, columns.cols());
  Vector x(n);
  for (Index j = 0; j < columns.cols(); ++j) {
    for (Index i = 0; i < n; ++i) x[i] = design_.weights()[rows_.items[i]] * columns(rows_.items[i], j);
    for (Index level = 0; level < num_levels; ++level) {
      const Index first = rows_.start[level], end = rows_.start[level + 1];
      double along = 0;
      for (Index i = first; i < end; ++i) along += directions_[i] * x[i];
      firsts(level, j) = along;
      if (end == first + 1) continue;
      const double q = directions_[first],
                   step = (along + (q < 0 ? -x[first] : x[first])) / (1 + std::abs(q));
      for (Index i = first + 1; i < end; ++i) columns(i, j) = x[i] - directions_[i] * step;
    }
  }
  rotation_.turn(context, firsts.data(), num_levels, firsts.cols());
  for (Index j = 0; j < columns.cols(); ++j) {
    for (Index level = 0; level < num_levels; ++level) columns(rows_.start[level], j) = firsts(level, j);
  }
  return columns;
}

}  // namespace lmmcore
