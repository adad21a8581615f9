import type { RequestListener } from 'node:http';
import { json } from 'node:stream/consumers';

const FAILURES = new Map(
  Object.entries({ unauthorized: 401, forbidden: 403, notfound: 404, conflict: 409, ratelimit: 429, unavailable: 503 }),
);

/** Greets the name in `POST /invoke`, or fails in the way that the name asks for. */
export const downstream: RequestListener = async (req, res) => {
  const answer = (status: number, body: object) =>
    res.writeHead(status, { 'Content-Type': 'application/json' }).end(JSON.stringify(body));
  if (req.method !== 'POST' || req.url !== '/invoke') return answer(404, { error: 'not found' });
  const { name } = Object(await json(req).catch(() => undefined));
  if (typeof name !== 'string') return answer(400, { error: 'name must be a string' });
  const status = FAILURES.get(name);
  return status === undefined ? answer(200, { message: `Hello, ${name}!` }) : answer(status, { error: name });
};
