// PostgreSQL's base headers. Include it before any other server header.
#pragma once

// port.h redefines snprintf, strerror and their kin, so the standard library comes first.
#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cstdio>
#include <cstring>
#include <exception>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>

extern "C" {
#include <postgres.h>
// postgres.h goes first.
#include <fmgr.h>
#include <miscadmin.h>
#include <utils/memutils.h>
}
