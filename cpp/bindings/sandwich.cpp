#include "inference/sandwich.h"

#include "bindings/calls.h"

namespace lmmcore::bindings {
namespace {

// The call's response is the residuals. The clusters are the levels of one term, which holds all others.
py::tuple cluster_parts(const Model& model, const py::tuple& arguments, int term, const Matrices& roots,
                        const Matrix& fixed_root, const Matrix& contrasts, bool adjust, bool with_overlaps,
                        bool with_products) {
  const Call call(model, arguments);
  const DesignSpec& spec = model.design().spec();
  check_shapes(model, roots, false);
  if (!call.y || term < 0 || term >= count_of(spec.terms) || fixed_root.rows() != spec.fixed.num_columns ||
      contrasts.rows() != fixed_root.cols() || contrasts.size() == 0) {
    throw py::type_error("expected residuals, a term, and contrasts that fit the fixed effects");
  }
  const TermSpec& clusters = spec.terms[term];
  const SandwichRequest request{clusters.codes, clusters.num_levels, call.y,
                                roots,          fixed_root,          contrasts,
                                adjust,         with_overlaps,       with_products};
  SandwichParts parts = call([&](const Context& context) { return sandwich_parts(context, spec, request); });
  return py::make_tuple(std::move(parts.scores), std::move(parts.variances), std::move(parts.overlaps),
                        std::move(parts.products));
}

const Binder kSandwich([](py::module_& module) { module.def("cluster_parts", cluster_parts); });

}  // namespace
}  // namespace lmmcore::bindings
