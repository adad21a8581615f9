import { join } from 'node:path';
import { quota } from 'gatepack/express';
import { SqliteUsageStore } from 'gatepack/sqlite';
import { createMocks } from 'node-mocks-http';
import { expect, test } from 'vitest';
import { main } from '../../src/cli/main.js';
import { closing, tempFolder } from '../support/needs.js';

/** Counts a call at each time, for a cost of 1, 2 and so on, and gives the way to run the command. */
async function counted(options, ...times) {
  const db = join(tempFolder(), 'a.db');
  const store = closing(await SqliteUsageStore.open(db));
  for (const [index, time] of times.entries()) {
    const calls = quota({ limit: 9, store, cost: index + 1, clock: { now: () => Date.parse(time) }, ...options });
    const { req, res } = createMocks({ headers: { user: `user ${index}` } });
    await new Promise((resolve) => calls(req, res, resolve));
  }
  return async (...flags) => {
    let printed = [];
    await main(['usage', '--db', db, '--json', ...flags], {
      env: {},
      print: (text) => {
        printed = JSON.parse(text);
      },
      warn() {},
    });
    return printed.map(({ used }) => used);
  };
}

test.each([
  ['America/New_York', '-05:00'],
  ['Asia/Tokyo', '+09:00'],
  ['Pacific/Auckland', '+13:00'],
  ['Pacific/Honolulu', '-10:00'],
  ['UTC', 'Z'],
])('--period means the day in the zone of a quota in %s', async (timeZone, offset) => {
  // 1 February 2027 is a Monday.
  for (const period of ['month', 'week', 'day', 'hour']) {
    const usage = await counted({ period, timeZone }, `2027-01-31T23:30${offset}`, `2027-02-01T00:30${offset}`);
    const zone = period === 'hour' ? ['--time-zone', timeZone] : [];
    expect([await usage('--period', '2027-01-31', ...zone), await usage('--period', '2027-02-01', ...zone)]).toEqual([
      [1],
      [2],
    ]);
  }
});

test('--caller-id finds the usage of an id that is stored only as a hash', async () => {
  const usage = await counted({ period: 'month', by: (req) => req.headers.user }, '2027-01-05', '2027-01-06');
  expect([
    await usage('--period', 'all', '--caller-id', 'user 1'),
    await usage('--period', 'all', '--caller-id', 'x'),
  ]).toEqual([[2], []]);
});
