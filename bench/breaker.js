import { ConsecutiveBreaker, circuitBreaker, handleAll } from 'cockatiel';
import { CircuitBreaker } from 'gatepack';
import Opossum from 'opossum';
import { race } from './support/measure.js';

const HOUR = 3_600_000;
let healthy = true;
const work = async () => {
  if (!healthy) throw new Error('down');
  return 1;
};

const ours = new CircuitBreaker({ openDurationMs: HOUR });
const cockatiel = circuitBreaker(handleAll, { halfOpenAfter: HOUR, breaker: new ConsecutiveBreaker(5) });
const opossum = new Opossum(work, { timeout: false, resetTimeout: HOUR });

// Each has its own loop, so that no call site is shared between them.
await race('breaker.execute, closed', 200_000, {
  async gatepack(times) {
    for (let i = 0; i < times; i++) await ours.execute(work);
  },
  async cockatiel(times) {
    for (let i = 0; i < times; i++) await cockatiel.execute(work);
  },
  async opossum(times) {
    for (let i = 0; i < times; i++) await opossum.fire();
  },
  async 'one bare .then'(times) {
    for (let i = 0; i < times; i++) await work().then((value) => value);
  },
});

healthy = false;
for (let i = 0; i < 5; i++) await Promise.allSettled([ours.execute(work), cockatiel.execute(work)]);
opossum.open();

const refused = (call) => async (times) => {
  for (let i = 0; i < times; i++) {
    try {
      await call();
    } catch (error) {
      if (error.message === 'down') throw new Error('The circuit is not open.');
    }
  }
};
await race('breaker.execute, open', 20_000, {
  gatepack: refused(() => ours.execute(work)),
  cockatiel: refused(() => cockatiel.execute(work)),
  opossum: refused(() => opossum.fire()),
});
opossum.shutdown();
