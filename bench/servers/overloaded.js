// A service that can do about 200 requests a second. Arguments: pool or cpu, then the guard's name.
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { ConcurrencyLimiter } from 'gatepack';
import { concurrencyLimit, loadShed, setTenant } from 'gatepack/express';
import { compete, listen } from '../support/processes.js';

const [kind, guard] = process.argv.slice(2);

const GUARDS = {
  none: () => [],
  loadShed: () => [loadShed()],
  concurrencyLimit: () => [concurrencyLimit({ max: 200, maxPerTenant: 20, maxQueue: 100 })],
  'overload-protection': async () => [(await import('overload-protection')).default('express', { production: true })],
  async 'toobusy-js'() {
    const { default: toobusy } = await import('toobusy-js');
    return [(_req, res, next) => (toobusy() ? res.sendStatus(503) : next())];
  },
};

const pool = new ConcurrencyLimiter({ max: 8, maxQueue: 1e6, queueTimeoutMs: Infinity });
const WORK = {
  pool: () => pool.acquire().then((release) => sleep(40).then(release)),
  cpu() {
    for (const end = performance.now() + 4.5; performance.now() < end; );
  },
};

const app = express().use((req, _res, next) => {
  setTenant(req, { companyId: req.headers.tenant });
  next();
});
app.get('/', ...(await GUARDS[guard]()), async (_req, res) => res.end(await WORK[kind]()));
compete({ port: (await listen(app)).address().port });
