import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

const ORDER = '{"sku":"tea","quantity":2}';
/** Any request may meet a limit, or a key store that is down. */
const ALWAYS = [429, 503];
const DOWNSTREAM = [502, 504];
/** Longer than the queue's timeout and the route's together. */
const PATIENCE_MS = 20_000;

/** `owner` names the field of a good answer that must be the caller's company. */
export const KINDS = [
  { name: 'order', weight: 8, body: ORDER, statuses: [201, ...DOWNSTREAM], owner: 'companyId' },
  { name: 'fees', weight: 4, path: '/fees', statuses: [200, ...DOWNSTREAM], owner: 'company' },
  { name: 'me', weight: 2, path: '/me', statuses: [200], owner: 'companyId' },
  { name: 'junk key', weight: 2, key: 'junk', body: ORDER, statuses: [401] },
  { name: 'revoked key', weight: 2, key: 'revoked', body: ORDER, statuses: [401] },
  { name: 'broken JSON', weight: 1, body: '{"sku":', statuses: [400] },
  { name: 'off the schema', weight: 1, body: '{}', statuses: [422] },
  { name: 'too large', weight: 1, body: ORDER.padEnd(100_000), statuses: [413] },
  ...['head', 'body', 'wait', 'answer'].map((leave) => ({ name: `leaves (${leave})`, weight: 1, body: ORDER, leave })),
];

let serial = 0;

/** Sends one request on its own connection, and gives all that came back, or nothing if the client left. */
async function exchange(port, kind, key, id, random) {
  const { body = '', path = '/orders', leave } = kind;
  const text =
    `${body ? 'POST' : 'GET'} ${path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nX-API-Key: ${key}\r\n` +
    `X-Request-ID: ${id}\r\nContent-Type: application/json\r\nContent-Length: ${body.length}\r\n\r\n${body}`;
  const socket = connect(port, '127.0.0.1').setTimeout(PATIENCE_MS, () => socket.destroy());
  const chunks = [];
  const closed = new Promise((resolve) => socket.on('error', () => {}).on('close', resolve));
  socket.on('data', (chunk) => (leave === 'answer' ? socket.resetAndDestroy() : chunks.push(chunk)));
  socket.write(text.slice(0, { head: 40, body: -5 }[leave]));
  if (leave !== undefined && leave !== 'answer') await sleep(random() * 30).then(() => socket.destroy());
  await closed;
  return leave === undefined ? Buffer.concat(chunks).toString() : undefined;
}

/** Makes one request as a tenant, and gives its status and what was wrong with its answer. */
export async function tryOne(port, kind, tenant, random) {
  const id = `${tenant.companyId}.${serial++}`;
  const key = { junk: `junk-${serial}`, revoked: tenant.revoked }[kind.key] ?? tenant.key;
  const answer = await exchange(port, kind, key, id, random);
  if (answer === undefined) return { status: 'left' };
  const answers = answer.match(/HTTP\/1\.1 \d{3}/g) ?? [];
  if (answers.length !== 1) return { status: 'none', fault: `${answers.length} answers`, lost: answers.length === 0 };

  const status = Number(answer.slice(9, 12));
  const [head, body] = answer.split('\r\n\r\n');
  if (!body.endsWith('}')) return { status, fault: 'half an answer', lost: true };
  if (![...kind.statuses, ...ALWAYS].includes(status)) return { status, fault: `status ${status}` };
  if (!head.includes(`X-Request-ID: ${id}\r\n`)) return { status, fault: "another request's id" };
  return {
    status,
    fault: status < 300 && JSON.parse(body)[kind.owner] !== tenant.companyId ? "another tenant's data" : undefined,
  };
}
