import { randomUUID } from 'node:crypto';
import type { RequestListener } from 'node:http';

/** A stand-in for a payment provider. `POST /off` makes it drop every charge, and `POST /on` brings it back. */
export function createPayments(): RequestListener {
  let on = true;
  return (req, res) => {
    if (req.url === '/on' || req.url === '/off') {
      on = req.url === '/on';
      res.end(`Payments are ${on ? 'on' : 'off'}.\n`);
    } else if (on) {
      res.writeHead(201, { 'Content-Type': 'application/json' }).end(JSON.stringify({ id: randomUUID() }));
    } else {
      res.destroy();
    }
  };
}
