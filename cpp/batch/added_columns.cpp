#include "batch/added_columns.h"

#include <random>

#include "inference/tester.h"

namespace lmmcore {
namespace {

// A refit that gains more than this over its start has moved by over a standard error.
constexpr double kFarGain = 1;

bool have_same_ranks(const Space& space, const Point& a, const Point& b) {
  for (int c = 0; c < count_of(space.cones); ++c) {
    if (rank_of(space.cones[c], a[c]) != rank_of(space.cones[c], b[c])) return false;
  }
  return true;
}

}  // namespace

Matrix scattered_numbers(Index rows, Index columns) {
  std::mt19937 generator;
  Matrix numbers(rows, columns);
  for (double& number : numbers.reshaped()) number = static_cast<double>(generator()) * 0x1p-31 - 1;
  return numbers;
}

double held_degrees(const DesignSpec& spec, Index rank) {
  return spec.sigma ? kInfinity : static_cast<double>(spec.num_rows - rank);
}

DesignSpec AddedColumns::spec_with(const double* columns) const {
  DesignSpec spec = model_.design().spec();
  for (int u = 0; u < width_; ++u) spec.fixed.append(columns + u * spec.num_rows);
  return spec;
}

const Model& AddedColumns::prototype(const Context& context) const {
  const std::lock_guard lock(mutex_);
  if (!prototype_) {
    made_up_ = scattered_numbers(model_.design().num_rows(), width_);
    prototype_.emplace(context, model_, spec_with(made_up_.data()));
  }
  return *prototype_;
}

ColumnTest AddedColumns::with_model(const Context& context, const double* columns,
                                    const std::function<ColumnTest(const Model&)>& test) const {
  constexpr double kLeastSize = 1e-140, kMostSize = 1e140;  // for squares that keep their digits
  const Index n = model_.design().num_rows();
  for (int u = 0; u < width_; ++u) {
    const double size = ConstVectorView(columns + u * n, n).cwiseAbs().maxCoeff();
    if (size > 0 && !(size > kLeastSize && size < kMostSize)) return {Status::out_of_range};
  }
  const Model model(context, prototype(context), spec_with(columns));
  const std::vector<int>& kept = model.design().fixed().kept;
  if (std::ranges::count(kept, model.design().spec().fixed.num_columns - 1) == 0) return {Status::aliased};
  ColumnTest result{Status::ok};
  result.status = status_of([&] { return (result = test(model)).status; });
  if (result.se == 0 || result.se == kInfinity) return {Status::out_of_range};
  return result;
}

ColumnTest AddedColumns::solve(const Context& context, const double* columns) const {
  return with_model(context, columns, [&](const Model& model) -> ColumnTest {
    Problem problem(context, model, y_, model.criterion(null_.request.method));
    problem.evaluate(model.parameters().space().covariances(null_.point));
    const Whitening& fixed = model.design().fixed();
    const Matrix factor = problem.engine().fixed_factor();
    Matrix half = fixed.map.bottomRows(1);
    dense::solve_forward(context, factor.rows(), factor.data(), factor.rows(), 1, half.data());
    return {Status::ok, problem.coef()[fixed.map.rows() - 1],
            std::sqrt(problem.engine().residual_variance()) * half.norm(),
            held_degrees(model.design().spec(), fixed.rank())};
  });
}

// Most predictors hardly change the criterion, so its optimum stays where it was. All starts are tried for
// the others.
ColumnTest AddedColumns::fit(const Context& context, const double* columns) const {
  return with_model(context, columns, [&](const Model& model) -> ColumnTest {
    const Space& space = model.parameters().space();
    Problem problem(context, model, y_, model.criterion(null_.request.method));
    std::optional<Fit> fit;
    if (null_.is_only_optimum) {
      const double before = problem.evaluate(space.covariances(null_.point));
      fit = model.fit(context, problem, null_.request);
      if (!fit->converged || fit->solution.criterion < before - kFarGain ||
          !have_same_ranks(space, null_.point, fit->solution.point))
        fit.reset();
    }
    if (!fit) {
      Request afresh = null_.request;
      afresh.start.clear();
      fit = model.fit(context, problem, afresh);
    }
    const int last = model.design().spec().fixed.num_columns - 1;
    Vector se(last + 1), df(last + 1);
    Tester(context, model, problem, fit->solution, Degrees::satterthwaite)
        .test_coefficients({last}, se.data(), df.data());
    return {fit->converged ? Status::ok : Status::not_converged, fit->solution.coef[last], se[last],
            df[last]};
  });
}

}  // namespace lmmcore
