/**
 * What a statement may do, judged by its text. The server alone decides what may be cached; this decides on which
 * connection a statement runs, and whether a request owes a `sync()`. When in doubt it assumes the larger effect.
 */
export interface Effects {
  /** It is no query: it writes, or does something else that no scope survives. */
  writes: boolean;
  /** It writes, or calls a function that might, or fixes a snapshot that cached values would not match. */
  mayWrite: boolean;
  /** It changes the session or its transaction, so that later statements must follow on the same connection. */
  stateful: boolean;
}

function words(list: string): Set<string> {
  return new Set(list.split(/\s+/));
}

const QUERIES = words('select with values table show explain execute');
const SESSION_COMMANDS = words(`begin start commit end rollback abort savepoint release set reset
  declare fetch move close prepare deallocate`);

/** Words that come before a parenthesis and write nothing: syntax, types and common built-in functions. */
const HARMLESS = words(`all and any array as between by case cast copy distinct else except exists filter from group
  having in intersect join lateral like ilike limit materialized not offset on or over row select some then union using
  values when where char decimal numeric timestamp timestamptz varchar abs array_agg array_length avg bool_and bool_or
  cardinality ceil coalesce concat count current_setting date_part date_trunc dense_rank extract floor generate_series
  greatest json_agg json_build_array json_build_object jsonb_agg jsonb_build_array jsonb_build_object lag lead least
  left length lower max min now nullif pg_backend_pid rank replace right round row_number row_to_json set_config
  string_agg substring sum to_char to_json to_jsonb to_tsquery to_tsvector trim unnest upper`);

/** Comments, strings and quoted names. Each may be left open, so that no search starts over. */
const OPAQUE = new RegExp(
  [
    /--.*/,
    /\/\*[^]*?(?:\*\/|$)/,
    /\be'[^'\\]*(?:(?:\\[^]|'')[^'\\]*)*'?/,
    /'[^']*'?/,
    /"[^"]*"?/,
    /(?<![\w$])(\$(?:[a-z_]\w*)?\$)[^]*?(?:\1|$)/,
  ]
    .map((pattern) => pattern.source)
    .join('|'),
  'g',
);
/** Past this length, a statement is taken to be one that may write. */
const MAX_JUDGED_LENGTH = 100_000;
const CALL = /(?<![\w$\u0080-\uffff])([\w$\u0080-\uffff]+)\s*\(/g;

function skeleton(text: string): string {
  return text.toLowerCase().replace(OPAQUE, (match) => (match.startsWith('"') ? ' quoted ' : ' '));
}

function callsUnknownFunction(statement: string): boolean {
  for (const [, name] of statement.matchAll(CALL)) if (!HARMLESS.has(name ?? '')) return true;
  return false;
}

export function effectsOf(text: unknown): Effects {
  if (typeof text !== 'string') return { writes: false, mayWrite: true, stateful: false };
  const effects = { writes: false, mayWrite: text.length > MAX_JUDGED_LENGTH, stateful: false };
  for (const statement of skeleton(text.slice(0, MAX_JUDGED_LENGTH)).split(';')) {
    const command = /[a-z]+/.exec(statement)?.[0];
    if (command === undefined) continue;
    if (QUERIES.has(command) || (command === 'copy' && /\bto\s+stdout\b/.test(statement))) {
      effects.writes ||= /\b(?:begin|end|abort)_scope\s*\(/.test(statement);
      effects.stateful ||= /\b(?:set_config|pg_(?:try_)?advisory_\w+)\s*\(/.test(statement);
      effects.mayWrite ||= /\b(?:insert|update|delete|merge|into|execute)\b/.test(statement);
      effects.mayWrite ||= callsUnknownFunction(statement);
    } else if (SESSION_COMMANDS.has(command)) {
      effects.stateful = true;
      effects.mayWrite ||= /\b(?:repeatable\s+read|serializable|prepared)\b/.test(statement);
    } else {
      effects.writes = true;
    }
  }
  effects.mayWrite ||= effects.writes;
  return effects;
}
