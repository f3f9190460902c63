// Gathers what this transaction must tell invalidators, and writes it to the log as the transaction commits.
#pragma once

#include "protocol/notice.hpp"
// The server's headers go last.
#include "pg/postgres.hpp"

extern "C" {
#include <access/transam.h>
}

namespace cachematic::capture {

// In Backend::committing, for a COMMIT PREPARED.
constexpr TransactionId kSomePrepared = FrozenTransactionId;

protocol::Token token_of_function(Oid function);
protocol::Token token_of_schema(Oid schema);
// Stands for any change that can take away the right to SET ROLE.
inline protocol::Token token_of_lost_membership() {
  return protocol::token(protocol::Object::kRole, InvalidOid);
}

// All of these are undone by a rollback. `database` may be protocol::kEveryDatabase.
void notice_token(protocol::Token token, Oid database);
void notice_flush(Oid database);
// An object that cannot be looked up until its command has ended. `resolve` then calls notice_token().
void notice_later(void (*resolve)(Oid catalog, Oid object), Oid catalog, Oid object);
// On commit, the first has the extension looked for again, and the second has the database's invalidator start again.
void notice_extension(Oid database);
void notice_settings(Oid database);
// For the SQL calls, which need a notice even if the transaction wrote nothing.
void notice_key(std::string_view key);
void notice_explicit_flush();
// For a direct write to the table. No hook reports what one to a catalog means.
void notice_if_catalog(Oid table);

// For DDL that can make no entry wrong, but whose rollback can: a read may owe its rights to it.
void note_unannounced_ddl();
// Whether there was such DDL, or a notice about a catalog object is due.
bool transaction_ran_ddl();

// While true, a commit keeps the notices for the next one too: the statement commits part-way.
void repeat_notices(bool repeat);

// Around COMMIT PREPARED, which fires no callbacks for the transaction that it commits.
void before_commit_prepared();
void after_commit_prepared();

void install_notices();

}  // namespace cachematic::capture
