// A user's program, which package.test.mjs compiles and runs against the packed client.
import { Cachematic } from 'cachematic';
import pg from 'pg';

const servers = JSON.parse(process.argv[2]) as { postgres: pg.PoolConfig; redis: string };
const pool = new pg.Pool(servers.postgres);
const cache = new Cachematic({ pool, redis: servers.redis, timeoutMs: 20_000 });

const title = cache.cached(
  async function title(id: number) {
    const { rows } = await pool.query<{ title: string }>('SELECT title FROM posts WHERE id = $1', [id]);
    return rows[0].title;
  },
  { key: (id) => `title:${id.toFixed()}` },
);

class Posts {
  @cache.method({ key: (id: number) => `loud:${id}` })
  async loud(id: number): Promise<string> {
    return (await title(id)).toUpperCase();
  }
}

// @ts-expect-error The arguments keep their types.
title.key satisfies (id: string) => string;

const titles: string[] = [await title(1), ...(await title.getMany([[1]])), await new Posts().loud(1)];
console.log(JSON.stringify({ titles, miss: cache.stats.miss, hit: cache.stats.hit }));
await cache.close();
await pool.end();
