import { createClient } from 'gatepack/client';
import { listen } from './http.js';
import { freePort } from './services.js';

export const atOnce = { backoff: () => 0 };

/**
 * A downstream that gives its answers in turn, and then repeats the last. An answer is a status, `[status, headers, body]`,
 * `'reset'`, `'hang'`, or a function of `(req, res)` that returns one of those or answers by itself.
 */
export async function origin(...answers) {
  const seen = [];
  const server = await listen(async (req, res) => {
    const entry = { method: req.method, url: req.url, headers: req.headers, closed: false };
    const turn = answers[Math.min(seen.push(entry), answers.length) - 1] ?? 200;
    res.on('close', () => Object.assign(entry, { closed: true }));
    res.sendDate = false;
    entry.bytes = Buffer.concat(await req.toArray().catch(() => []));
    entry.body = entry.bytes.toString();
    const answer = typeof turn === 'function' ? await turn(req, res, seen.indexOf(entry) + 1) : turn;
    if (answer === 'reset') req.socket.resetAndDestroy();
    if (typeof answer !== 'number' && !Array.isArray(answer)) return;
    const [status, headers = {}, body = `answer ${seen.indexOf(entry) + 1}`] = [answer].flat();
    res.writeHead(status, headers).end(body);
  });
  return { ...server, seen, client: (options) => createClient({ baseUrl: server.url, retry: atOnce, ...options }) };
}

export const json = (value, status = 200, headers = {}) => [
  status,
  { 'content-type': 'application/json', ...headers },
  JSON.stringify(value),
];

export const deadUrl = async () => `http://127.0.0.1:${await freePort()}`;

/** The error that a call ends with. */
export const failure = (call) =>
  call.then(
    () => Promise.reject(new Error('The call succeeded.')),
    (error) => error,
  );
