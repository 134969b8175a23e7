#pragma once

// That of the Python package. The build reads it from here.
#define LMMCORE_VERSION "0.1.0"
