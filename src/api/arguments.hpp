// What the SQL functions share: checks of the set-up and of their arguments.
#pragma once

#include "protocol/messages.hpp"
// The server's headers go last.
#include "pg/postgres.hpp"

// Declares an exported SQL function, and begins its definition.
#define CACHEMATIC_FUNCTION(name)         \
  extern "C" {                            \
  PG_FUNCTION_INFO_V1(cachematic_##name); \
  }                                       \
  Datum cachematic_##name([[maybe_unused]] PG_FUNCTION_ARGS)

namespace cachematic::api {

// Raises an error unless the library is preloaded and fits the installed SQL.
void require_setup();

// These raise an error for a value that is not allowed. Texts come back in UTF-8.
void require_argument(FunctionCallInfo fcinfo, int n, const char* what);
std::string_view key_argument(FunctionCallInfo fcinfo, int n);
std::string_view key_of(const text* key);
// The name, or by default the key up to its first colon.
std::string_view name_of(const text* name, std::string_view key);
protocol::Instant duration_argument(FunctionCallInfo fcinfo, int n, const char* what);

}  // namespace cachematic::api
