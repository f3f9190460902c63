#include "protocol/hash.hpp"
// The server's headers go last.
#include "pg/form.hpp"

extern "C" {
#include <access/sysattr.h>
#include <catalog/pg_type.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace cachematic::pg {

namespace {

// Where in the query a node stood must not tell two templates apart.
void erase_locations(char* text) {
  constexpr std::string_view kField = " :location ";
  char* out = text;
  for (const char* in = text; *in != '\0';) {
    if (*in == ' ' && in[1] == ':' && in[2] == 'l' && strncmp(in, kField.data(), kField.size()) == 0) {
      in += kField.size();
      in += strspn(in, "-0123456789");
      out = std::copy(kField.begin(), kField.end(), out);
      *out++ = '0';
    } else {
      *out++ = *in++;
    }
  }
  *out = '\0';
}

}  // namespace

char* encode_tree(const void* tree) {
  char* text = nodeToString(tree);
  erase_locations(text);
  return text;
}

char* Form::encode() const {
  List* head = NIL;
  for (const Oid number : {table, layout.signature, Oid{layout.full_rows}, Oid{any_update}})
    head = lappend_oid(head, number);
  return encode_tree(list_of({head, columns, outputs, arguments, conditions, key_tests, bounds, layout.identity}));
}

Form Form::decode(const char* text) {
  const List* parts = as<List>(stringToNode(text));
  const auto part = [&](int n) { return nth<List>(parts, n); };
  return {list_nth_oid(part(0), 0),
          {list_nth_oid(part(0), 1), list_nth_oid(part(0), 2) != 0, part(7)},
          list_nth_oid(part(0), 3) != 0,
          part(1),
          part(2),
          part(3),
          part(4),
          part(5),
          part(6)};
}

FuncExpr* make_hash_call(Oid function, Node* argument, Oid collation) {
  FuncExpr* call = makeFuncExpr(function, INT4OID, list_of({argument}), InvalidOid, collation, COERCE_EXPLICIT_CALL);
  call->location = 0;
  return call;
}

Layout Layout::of(Relation table) {
  Layout layout{0, table->rd_rel->relreplident == REPLICA_IDENTITY_FULL, NIL};
  uint64 signature = layout.full_rows ? 1 : 0;
  TupleDesc columns = RelationGetDescr(table);
  for (int i = 0; i < columns->natts; i++) {
    Form_pg_attribute column = TupleDescAttr(columns, i);
    signature = protocol::hash(uint64{column->atttypid} << 32U | column->attcollation, signature);
  }
  if (!layout.full_rows) {
    // The first takes no lock, as decoding requires; the second copes with a concurrent DROP INDEX.
    Bitmapset* key = HistoricSnapshotActive() ? RelationGetIdentityKeyBitmap(table)
                                              : RelationGetIndexAttrBitmap(table, INDEX_ATTR_BITMAP_IDENTITY_KEY);
    for (int member = -1; (member = bms_next_member(key, member)) >= 0;) {
      layout.identity = lappend_int(layout.identity, member + FirstLowInvalidHeapAttributeNumber);
      signature = protocol::hash(member, signature);
    }
  }
  layout.signature = static_cast<uint32>(signature);
  return layout;
}

}  // namespace cachematic::pg
