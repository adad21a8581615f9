import { randomUUID } from 'node:crypto';
import type { RequestListener } from 'node:http';

/** A stand-in for a payment provider. `POST /off` makes it drop every call, and `POST /on` brings it back. */
export function createPayments(): RequestListener {
  let on = true;
  return (req, res) => {
    const company = req.headers['x-company'];
    if (req.url === '/on' || req.url === '/off') {
      on = req.url === '/on';
      res.end(`Payments are ${on ? 'on' : 'off'}.\n`);
    } else if (!on) {
      res.destroy();
    } else if (req.url === '/fees') {
      res.writeHead(200, { 'Content-Type': 'application/json', 'Cache-Control': 'max-age=2, stale-if-error=600' });
      res.end(JSON.stringify({ company, percent: 1.4 }));
    } else {
      res.writeHead(201, { 'Content-Type': 'application/json' }).end(JSON.stringify({ id: randomUUID() }));
    }
  };
}
