// Pickles for the structs that Python keeps.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/stl.h>

#include "bindings/host.h"

namespace lmmcore::bindings {

// Pickles a struct as a dict. fields(object, visit) calls visit(name, member) for each member.
template <class Struct, class Fields>
auto pickle_by_fields(Fields fields) {
  return py::pickle(
      [fields](const Struct& object) {
        py::dict state;
        fields(object, [&](const char* name, const auto& member) {
          state[name] = py::cast(member, py::return_value_policy::copy);
        });
        return state;
      },
      [fields](const py::dict& state) {
        Struct object{};
        fields(object, [&](const char* name, auto& member) {
          member = state[name].template cast<std::decay_t<decltype(member)>>();
        });
        return object;
      });
}

// As __reduce__. Without it, the pickle protocols 0 and 1 cannot take a bound class.
inline py::tuple reduce_to_state(py::handle object) {
  return py::make_tuple(py::module_::import("copyreg").attr("__newobj__"),
                        py::make_tuple(py::type::of(object)), object.attr("__getstate__")());
}

}  // namespace lmmcore::bindings
