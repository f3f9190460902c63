#include "capture/portals.hpp"

#include "pg/nodes.hpp"

extern "C" {
#include <access/xact.h>
#include <commands/portalcmds.h>
#include <tcop/pquery.h>
#include <utils/portal.h>
}

namespace cachematic::capture {

namespace {

// Those that could be fetched from now. The server's table of them is private, but each has a memory context that
// bears its name, if it has one.
template <class Visit>
void each_idle_portal(Visit visit) {
  static MemoryContext parent = nullptr;
  if (parent == nullptr) {
    parent = TopMemoryContext->firstchild;
    while (strcmp(parent->name, "TopPortalContext") != 0) parent = parent->nextchild;
  }
  for (MemoryContext memory = parent->firstchild; memory != nullptr; memory = memory->nextchild) {
    if (memory->ident == nullptr || (ActivePortal != nullptr && memory == ActivePortal->portalContext)) continue;
    Portal portal = GetPortalByName(memory->ident);
    if (portal == nullptr || portal->portalContext != memory) portal = GetPortalByName("");
    if (portal != nullptr && portal->portalContext == memory && portal->status == PORTAL_READY) visit(portal);
  }
}

// Each use of a portal sets activeSubid, which the server needs only while that use lasts or once it has failed.
void refuse_if_used(Portal portal) {
  if (portal->activeSubid == InvalidSubTransactionId) return;
  for (Scope* scope = current_scope; scope != nullptr; scope = scope->outer) {
    if (scope->refused() || !list_member_ptr(scope->older_stores, portal)) continue;
    scope->refuse(
        protocol::Refusal::kUnwatchable,
        psprintf("the scope read from cursor \"%s\", which was opened outside it; open it inside", portal->name));
  }
}

void on_portal_cleanup(Portal portal) {
  refuse_if_used(portal);
  for (Scope* scope = current_scope; scope != nullptr; scope = scope->outer)
    scope->older_stores = list_delete_ptr(scope->older_stores, portal);
  PortalCleanup(portal);
}

}  // namespace

void watch_stored_rows(Scope& scope) {
  each_idle_portal([&](Portal portal) {
    if (portal->holdStore == nullptr || (portal->cleanup != PortalCleanup && portal->cleanup != on_portal_cleanup))
      return;
    refuse_if_used(portal);
    portal->activeSubid = InvalidSubTransactionId;
    portal->cleanup = on_portal_cleanup;
    MemoryContext caller = MemoryContextSwitchTo(scope.memory);
    scope.older_stores = lappend(scope.older_stores, portal);
    MemoryContextSwitchTo(caller);
  });
}

void check_stored_rows(const Scope& scope) {
  for (Portal portal : pg::Each<PortalData>(scope.older_stores)) refuse_if_used(portal);
}

bool left_a_cursor_open() {
  bool found = false;
  // A pinned one belongs to a loop that is still running, around the statement.
  each_idle_portal([&](Portal portal) {
    found |= !portal->portalPinned && portal->creation_time == GetCurrentStatementStartTimestamp();
  });
  return found;
}

}  // namespace cachematic::capture
