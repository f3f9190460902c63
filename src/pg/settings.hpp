// The cachematic.* settings. docs/reference.md describes them.
#pragma once

namespace cachematic::pg {

enum Recheck : int { kRecheckOff, kRecheckAuto, kRecheckAlways };
enum DebugFault : int { kNoFault, kSkipAdmission, kWaitPoints };

struct Settings {
  char* redis_url;
  bool redis_url_rejected;  // the file's value was malformed at start, so redis_url holds the default
  char* redis_ca_file;
  char* redis_cert_file;
  char* redis_key_file;
  bool redis_tls_verify;
  char* name_space;
  int max_staleness_ms;
  int max_memory_kb;
  int max_entries;
  int max_value_bytes_kb;
  int eviction;  // a core::Policy
  int max_wal_lag_mb;
  int hang_timeout_ms;
  int recheck;
  int recheck_timeout_ms;
  bool require_transaction;
  int debug_fault;
};

extern Settings settings;

void define_settings();

// The namespace of the current database, in its encoding. Needs a transaction.
char* current_namespace();

}  // namespace cachematic::pg
