import { withTimeout } from '../core/async.js';
import { StoreError } from '../core/errors.js';
import { report } from '../core/report.js';
import type { UsageStore } from '../resilience/usage/store.js';

const MAX_ROWS = 50;
const MAX_READ = 10_000;

/** The callers who are nearest to their limits in the current periods. A store that fails is left out, and reported. */
export async function describeUsage(stores: readonly UsageStore[]): Promise<object> {
  let isWhole = true;
  const failed = (cause: unknown) => {
    isWhole = false;
    report(new StoreError('store_failed', 'Usage could not be read for the status page.', cause));
    return [];
  };
  const lists = stores.map((store) =>
    withTimeout(store.list({ at: new Date(), limit: MAX_READ }), 4000, 'The store').catch(failed),
  );
  const records = (await Promise.all(lists)).flat();
  records.sort((a, b) => b.used / (b.limit || 1) - a.used / (a.limit || 1) || b.used - a.used);
  return { usage: records.slice(0, MAX_ROWS), more: Math.max(0, records.length - MAX_ROWS), isWhole };
}
