import { StoreError } from '../core/errors.js';
import { checkOptions } from '../core/options.js';
import { POSTGRES_RULES } from '../stores/postgres/connection.js';
import { type Command, type Flags, type Terminal, UsageError } from './command.js';
import { postgresSide, type Side, sqliteSide } from './copy-sides.js';
import { COPIED_TABLES, type CopiedTable, type Row } from './copy-tables.js';
import { createPool, readPlace } from './database.js';
import { asJson, columns } from './output.js';
import { isSamePlace } from './same-place.js';

const PAGE_ROWS = 2000;
const PROGRESS_MS = 2000;

export const copyCommand: Command = {
  summary: 'Copy keys, companies and usage to another database',
  flags: ['from', 'to', 'schema', 'table-prefix', 'json'],
  notes: 'It can be run again. It never brings back a revoked key, lifts a suspension or lowers a count.',
  async run(_, flags, terminal) {
    if (!flags.from || !flags.to) throw new UsageError('"copy" needs --from and --to.');
    const [from, to] = [await openPlace(flags.from, flags, false), await openPlace(flags.to, flags, true)];
    const counts: Record<string, { source: number; target: number }> = {};
    try {
      if (await isSamePlace(from, to, flags.schema)) throw new UsageError('--from and --to are the same database.');
      const sources = [];
      for (const table of COPIED_TABLES) sources.push(await from.open(table).catch(unlessAbsent));
      if (sources.every((source) => source === undefined))
        throw new Error('The database in --from has none of our tables. Check --schema and --table-prefix.');
      for (const [index, table] of COPIED_TABLES.entries()) {
        const [source, target] = [sources[index], await to.open(table)];
        if (source !== undefined) await copyRows(table, source, target, terminal);
        counts[table.kind] = { source: (await source?.count()) ?? 0, target: await target.count() };
      }
    } finally {
      await Promise.all([from.close(), to.close()]);
    }
    const rows = Object.entries(counts).map(([kind, { source, target }]) => [kind, `${source}`, `${target}`]);
    terminal.print(flags.json ? asJson(counts) : columns([['TABLE', 'SOURCE', 'TARGET'], ...rows]));
    if (Object.values(counts).some(({ source, target }) => target < source))
      throw new Error('The target has fewer rows than the source, which may still be in use. Run the copy again.');
  },
};

async function copyRows({ kind }: CopiedTable, source: Side, target: Side, { warn }: Terminal): Promise<void> {
  const total = await source.count();
  let [done, shownAt] = [0, performance.now()];
  let rows: Row[] = await source.page(undefined, PAGE_ROWS);
  while (rows.length > 0) {
    done += rows.length;
    // The next page is read while this one is written.
    [, rows] = await Promise.all([target.merge(rows), source.page(rows.at(-1), PAGE_ROWS)]);
    if (rows.length > 0 && performance.now() - shownAt < PROGRESS_MS) continue;
    shownAt = performance.now();
    warn(`${kind}: ${done} of ${Math.max(done, total)}`);
  }
}

/** Only the target is ever created or migrated. */
async function openPlace(given: string, flags: Flags, migrate: boolean) {
  const { kind, place } = readPlace(given);
  const options = { migrate, schema: flags.schema, tablePrefix: flags['table-prefix'] };
  checkOptions('copy', options, POSTGRES_RULES);
  const pool = kind === 'postgres' ? await createPool(place) : undefined;
  const opened: Side[] = [];
  return {
    place,
    pool,
    async open(table: CopiedTable): Promise<Side> {
      opened.push(await (pool ? postgresSide(table, pool, options) : sqliteSide(table, place, options)));
      return opened.at(-1) as Side;
    },
    async close(): Promise<void> {
      for (const side of opened) await side.close();
      await pool?.end();
    },
  };
}

function unlessAbsent(error: unknown): undefined {
  if (error instanceof StoreError && error.code === 'store_not_migrated') return undefined;
  throw error;
}
