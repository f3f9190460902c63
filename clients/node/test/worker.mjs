// Another process with the same cached functions. It is driven by `worker` in support.mjs.
import pg from 'pg';
import { Cachematic } from '../dist/index.js';

const { postgres, ...options } = JSON.parse(process.argv[2]);
const pool = new pg.Pool(postgres);
const cache = new Cachematic({ pool, timeoutMs: 20_000, leaseMs: 60_000, report: false, ...options });
let computed = 0;

const slow = cache.cached(async function slow(id) {
  computed++;
  // The test holds this lock until every caller has started.
  await cache.unwatched(() => pool.query('SELECT pg_advisory_xact_lock_shared(1)'));
  return (await pool.query('SELECT title FROM posts WHERE id = $1', [id])).rows[0].title;
});

const jobs = {
  key: (...args) => slow.key(...args),
  async crowd(count) {
    const calls = Array.from({ length: count }, () => slow(1));
    process.send('started');
    return { values: await Promise.all(calls), computed };
  },
};

process.on('message', async ([job, ...args]) => process.send(await jobs[job](...args)));
process.on('disconnect', () => process.exit());
await cache.ready(60_000);
process.send('ready');
