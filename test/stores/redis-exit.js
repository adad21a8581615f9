// Shares breakers, closes its own client when it is told to, and must then exit by itself.
import { setTimeout as sleep } from 'node:timers/promises';
import { BreakerRegistry } from 'gatepack';
import { shareBreakers } from 'gatepack/redis';
import { disconnect, SHAPES } from '../support/redis-shapes.js';

const [port, ...shapes] = process.argv.slice(2);
// Making a client blocks the process, which could use up the time that another has for connecting.
const [clients, sharings] = [[], []];
for (const shape of shapes) {
  clients.push(await SHAPES[shape](Number(port)));
  sharings.push(await shareBreakers(new BreakerRegistry(), clients.at(-1), { onError() {} }));
}
const allOnline = () => sharings.every(({ online }) => online);
for (let tries = 0; tries < 100 && !allOnline(); tries++) await sleep(100);
console.log(allOnline() ? 'online' : 'offline');
process.stdin.on('end', () => Promise.allSettled(clients.map(disconnect))).resume();
