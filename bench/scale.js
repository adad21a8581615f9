// Whether the checks grow in step with the body. At ten times the size, a ratio near 1 is linear.
import { Readable } from 'node:stream';
import { validateInput } from 'gatepack/express';
import { median, quick } from './support/measure.js';

const MIB = 1024 * 1024;
const check = validateInput({
  maxBodyBytes: 11 * MIB,
  schema: { type: 'array', uniqueItems: true, items: { type: 'object', required: ['id'] } },
});

const checkForm = validateInput({
  forms: true,
  maxBodyBytes: 11 * MIB,
  maxFields: 1e6,
  schema: {
    additionalProperties: { type: 'object', properties: { id: { anyOf: [{ type: 'integer' }, { type: 'string' }] } } },
  },
});

const form = (bytes, field) =>
  Array.from({ length: bytes / (field(0).length + 1) }, (_, index) => field(index)).join('&');
const list = (bytes, item) => {
  const items = Array.from({ length: bytes / (item(0).length + 1) }, (_, index) => item(index));
  return `[${items.join()}]`;
};
const sound = (index) => `{"id":${1e6 + index},"name":"an item in a list"}`;

const BODIES = {
  'a sound list': [200, (bytes) => list(bytes, sound)],
  'a fault at the very end': [400, (bytes) => `${list(bytes, sound)}?`],
  'a bad byte at the very end': [400, (bytes) => Buffer.concat([Buffer.from(list(bytes, sound)), Buffer.from([0xff])])],
  'every item off the schema': [422, (bytes) => list(bytes, (index) => `{"no":${1e6 + index}}`)],
  'a form of many fields': [200, (bytes) => form(bytes, (index) => `row${1e6 + index}%5Bid%5D=${1e6 + index}`)],
  'a form with one long list': [200, (bytes) => form(bytes, () => 'row[tags][]=an+item')],
  'a form with one long value': [200, (bytes) => `row[note]=${'%C3%A9'.repeat(bytes / 6)}`],
};

/** Runs the middleware alone, and gives its time and what it added to the heap. */
async function cost(body, expected) {
  const isJson = body[0] === 0x5b;
  const type = isJson ? 'application/json' : 'application/x-www-form-urlencoded';
  const req = Object.assign(Readable.from([body]), {
    complete: true,
    headers: { 'content-type': type, 'content-length': body.length },
  });
  globalThis.gc();
  const [heap, start] = [process.memoryUsage().heapUsed, performance.now()];
  const status = await new Promise((resolve) => {
    const res = { getHeaderNames: () => [], setHeader() {}, end: () => resolve(res.statusCode) };
    (isJson ? check : checkForm)(req, res, (error) => resolve(error ?? 200));
  });
  const ms = performance.now() - start;
  if (status !== expected) throw new Error(`Expected ${expected}, and got ${status}.`);
  return { ms, mib: (process.memoryUsage().heapUsed - heap) / MIB };
}

console.log('\nvalidateInput with a schema, at 1 MiB and at 10 MiB');
for (const [name, [status, make]] of Object.entries(BODIES)) {
  const bodies = [1, 10].map((size) => Buffer.from(make((size * MIB) / (quick ? 100 : 1))));
  const rounds = [];
  for (let round = 0; round < 7; round++) rounds.push([await cost(bodies[0], status), await cost(bodies[1], status)]);
  const show = (field, unit) => {
    const [small, large] = [0, 1].map((size) => median(rounds.map((round) => round[size][field])));
    return `${small.toFixed(1)} and ${large.toFixed(1)} ${unit} (${(large / small / 10).toFixed(2)} per byte)`;
  };
  console.log(`  ${name.padEnd(28)} ${show('ms', 'ms')}, ${show('mib', 'MiB')}`);
}
