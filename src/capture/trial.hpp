// Runs a query that came as text, read-only, in a scope that is nobody's entry: for explain(), rechecks and maintained
// entries. Like the rest of capture/, these raise ERRORs.
#pragma once

#include "capture/scope.hpp"

namespace cachematic::capture {

// The one query in the text, which may be wrapped in PREPARE or DECLARE only if `unwrap`.
RawStmt* parse_query(const char* text, bool unwrap);

// Rewrites, plans and runs an analysed query, which it scribbles on, under the active snapshot or a new one.
void run_query(Query* query, const char* text, ParamListInfo parameters, DestReceiver* receiver, bool new_snapshot);

// Runs `body()` in a read-only subtransaction and a new scope, then `inspect(scope)`. A read that needs a ttl leaves
// Scope::ttl_reason, and no refusal.
void run_trial(void (*body)(void*), void (*inspect)(Scope&, void*), void* argument);

template <class Body, class Inspect>
void trial(Body body, Inspect inspect) {
  std::pair both(&body, &inspect);
  using Both = decltype(both);
  run_trial([](void* self) { (*static_cast<Both*>(self)->first)(); },
            [](Scope& scope, void* self) { (*static_cast<Both*>(self)->second)(scope); }, &both);
}

}  // namespace cachematic::capture
