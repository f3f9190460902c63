// What a statement relies on besides rows: catalog objects, as tokens, and inputs that cannot be watched.
#pragma once

#include "capture/mentions.hpp"
#include "capture/scope.hpp"

namespace cachematic::capture {

struct Reliance {
  pg::Array<protocol::Token> tokens;
  const char* unwatchable;  // why the scope is refused, if it is
  const char* needs_ttl;    // what it did that only a ttl can bound, if anything
  uint32 flags;             // of Mentions
  bool runs_volatile;
  bool runs_users_code;

  static Reliance of(const PlannedStmt* statement, const Mentions& mentions);
  static Reliance of(const Mentions& mentions);
  static Reliance of_function(Oid function);
  static Reliance of_table(Oid table);

  // Adds the current role's tokens too.
  void apply(Scope& scope) const;
};

// Refuses the scope if its transaction may have written to one of the relations.
void check_own_writes(Scope& scope, const List* relations);

// Tells apart the search paths and roles under which the same plan has other tokens.
uint64 naming_context();

}  // namespace cachematic::capture
