#include "bindings/host.h"
#include "pedigree/inbreeding.h"

namespace lmmcore::bindings {
namespace {

const Binder kPedigree([](py::module_& module) {
  module.def("inbreeding", [](const Array<int32_t>& mothers, const Array<int32_t>& fathers) {
    const Index size = mothers.size();
    const auto is_parent = [&](int32_t parent) { return parent >= -1 && parent < size; };
    if (fathers.size() != size || size >= std::numeric_limits<int32_t>::max() ||
        !std::all_of(mothers.data(), mothers.data() + size, is_parent) ||
        !std::all_of(fathers.data(), fathers.data() + size, is_parent)) {
      throw py::index_error("expected two parents in range for each individual");
    }
    Array<double> coefficients(size), variances(size);
    double *own_coefficients = coefficients.mutable_data(), *own_variances = variances.mutable_data();
    run(1, false, [&](const Context& context) {
      inbreeding(context, static_cast<int32_t>(size), mothers.data(), fathers.data(), own_coefficients,
                 own_variances);
    });
    return py::make_tuple(coefficients, variances);
  });
});

}  // namespace
}  // namespace lmmcore::bindings
