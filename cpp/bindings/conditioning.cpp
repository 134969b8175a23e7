// A design's coordinates, as an object that Python keeps, pickles and hands back.
#include "bindings/calls.h"

namespace lmmcore::bindings {
namespace {

py::dict conditioning_state(const Conditioning& conditioning) {
  using namespace py::literals;
  py::list factors;
  for (const FactorConditioning& factor : conditioning.factors) {
    factors.append(py::dict("terms"_a = factor.terms, "map"_a = Matrix(factor.map),
                            "loadings"_a = Matrix(factor.loadings), "is_dependent"_a = factor.is_dependent));
  }
  return py::dict("factors"_a = factors);
}

Conditioning conditioning_from(const py::dict& state) {
  Conditioning conditioning;
  for (const py::handle factor : state["factors"]) {
    conditioning.factors.push_back({factor["terms"].cast<std::vector<int>>(), factor["map"].cast<Matrix>(),
                                    factor["loadings"].cast<Matrix>(),
                                    factor["is_dependent"].cast<std::vector<bool>>()});
  }
  return conditioning;
}

const Binder kConditioning([](py::module_& module) {
  py::class_<Conditioning>(module, "Conditioning").def(py::pickle(&conditioning_state, &conditioning_from));
});

}  // namespace
}  // namespace lmmcore::bindings
