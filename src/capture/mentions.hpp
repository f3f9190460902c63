// The functions, types and special inputs that a query or plan mentions.
#pragma once

#include "pg/array.hpp"
#include "pg/nodes.hpp"

namespace cachematic::capture {

struct Mentions {
  enum Flag : uint32 {
    kClock = 1U << 0U,
    kSample = 1U << 1U,
    kSession = 1U << 2U,        // session_user, or a setting that a checker may not copy
    kCustomSetting = 1U << 3U,  // such as app.tenant
    kSorted = 1U << 4U,
    kObjectNames = 1U << 5U,   // a value of a type such as regclass prints as a name
    kOurs = 1U << 6U,          // it calls begin_scope() or the like
    kRole = 1U << 7U,          // current_user, whose name can change
    kDomainChecks = 1U << 8U,  // it may convert a value to a domain
  };

  pg::Array<Oid> called;     // functions called by name
  pg::Array<Oid> operators;  // functions behind operators and casts
  pg::Array<Oid> types;
  pg::Array<Oid> relations;  // of a query, all that it names; of a plan, those that planning left out
  uint32 flags;
  uint64 digest;  // of the tree, constants included

  void add(Node* tree);
  void add_plan(const PlannedStmt* statement);
  // Whether it relies on nothing that DDL or time can change.
  bool trivial() const;
};

// Whether a value of this built-in type prints as the name of a catalog object.
bool names_an_object(Oid type);

}  // namespace cachematic::capture
