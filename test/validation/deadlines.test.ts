import { expect, test } from 'vitest';
import { Deadlines } from '../../src/core/deadlines.js';
import { eventually, sleep } from '../support/time.js';

test('each deadline that is not cancelled falls due once, in order, and never early', async () => {
  const deadlines = new Deadlines(20);
  const due = [];
  for (const name of 'abcde') {
    const setAt = performance.now();
    const deadline = deadlines.add(() => due.push([name, performance.now() - setAt >= 20]));
    if ('ad'.includes(name)) for (const _ of [1, 2]) deadline.cancel();
    await sleep(name === 'c' ? 40 : 5);
  }
  await eventually(() => expect(due).toEqual([...'bce'].map((name) => [name, true])));
});
