// Shares breakers, closes its own client when it is told to, and must then exit by itself.
import { BreakerRegistry } from 'gatepack';
import { shareBreakers } from 'gatepack/redis';
import { disconnect, SHAPES } from '../support/redis-shapes.js';

const [port, ...shapes] = process.argv.slice(2);
const clients = await Promise.all(shapes.map((shape) => SHAPES[shape](Number(port))));
const sharings = await Promise.all(
  clients.map((client) => shareBreakers(new BreakerRegistry(), client, { onError() {} })),
);
console.log(sharings.every(({ online }) => online) ? 'online' : 'offline');
process.stdin.on('end', () => Promise.allSettled(clients.map(disconnect))).resume();
