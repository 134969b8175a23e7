#include "inference/sandwich.h"

#include "bindings/calls.h"

namespace lmmcore::bindings {
namespace {

// The call's response is the residuals. The clusters are the levels of one term, which holds all others.
SandwichParts cluster_parts(const Model& model, const CallArguments& arguments, int term,
                            const Matrices& roots, const Matrix& fixed_root, const Matrix& contrasts,
                            bool adjust, bool with_overlaps, bool with_products) {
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
  return call([&](const Context& context) { return sandwich_parts(context, spec, request); });
}

// Without a copy, as the parts can be large. The array keeps them alive.
template <Matrix SandwichParts::* part>
ConstMatrixView view_of(const SandwichParts& parts) {
  return {(parts.*part).data(), (parts.*part).rows(), (parts.*part).cols()};
}

const Binder kSandwich([](py::module_& module) {
  using namespace py::literals;
  py::class_<SandwichParts>(module, "SandwichParts")
      .def_property_readonly("scores", view_of<&SandwichParts::scores>)
      .def_property_readonly("variances", view_of<&SandwichParts::variances>)
      .def_property_readonly("overlaps", view_of<&SandwichParts::overlaps>)
      .def_property_readonly("products", view_of<&SandwichParts::products>);
  module.def("cluster_parts", cluster_parts, "model"_a, "call"_a, "term"_a, "roots"_a, "fixed_root"_a,
             "contrasts"_a, py::kw_only(), "adjust"_a, "with_overlaps"_a, "with_products"_a);
});

}  // namespace
}  // namespace lmmcore::bindings
