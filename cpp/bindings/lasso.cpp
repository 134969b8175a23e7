#include "lasso/lasso.h"

#include "bindings/host.h"

namespace lmmcore::bindings {
namespace {

const Binder kLasso([](py::module_& module) {
  module.def("lasso_path", [](const Array<double>& precision, const Array<double>& centre,
                              const Array<double>& weights, const Array<double>& scales) {
    const Index size = centre.size(), count = scales.size();
    if (precision.size() != size * size || weights.size() != size)
      throw py::type_error("expected a row and a weight for each coefficient");
    Array<double> path({count, size});
    double* out = path.mutable_data();
    run(1, false, [&](const Context& context) {
      lasso_path(context, size, precision.data(), centre.data(), weights.data(), count, scales.data(), out);
    });
    return path;
  });
  module.def("largest_signed_form", [](const Array<double>& matrix) {
    if (matrix.ndim() != 2 || matrix.shape(0) != matrix.shape(1) || matrix.shape(0) > 62)
      throw py::type_error("expected a square matrix of at most 62 rows");
    const int size = static_cast<int>(matrix.shape(0));
    return run(1, false,
               [&](const Context& context) { return largest_signed_form(context, size, matrix.data()); });
  });
});

}  // namespace
}  // namespace lmmcore::bindings
