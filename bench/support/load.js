import { connect } from 'node:net';

const CONNECTIONS = 16;

/** About 1 KiB of JSON. */
export const ORDER = JSON.stringify({
  customer: { name: 'Ann Example', email: 'ann@example.com', city: 'Utrecht' },
  note: 'Please leave the parcel with the neighbours if nobody is at home.',
  items: Array.from({ length: 12 }, (_, index) => ({
    sku: `SKU-${1000 + index}`,
    title: `Item number ${index}`,
    quantity: index + 1,
    price: 9.95,
  })),
});

/** Posts orders to a contender for a while, and returns how many it took. Any status but the one it names is an error. */
export async function postOrders({ hello: { port, key, token, path = '/orders', status = '201' } }, ms) {
  const credential = token ? `Authorization: Bearer ${token}` : `X-API-Key: ${key}`;
  const request = Buffer.from(
    `POST ${path} HTTP/1.1\r\nHost: localhost\r\n${credential}\r\nContent-Type: application/json\r\n` +
      `Content-Length: ${ORDER.length}\r\n\r\n${ORDER}`,
  );
  const until = performance.now() + ms;
  let answered = 0;
  const connection = () =>
    new Promise((resolve, reject) => {
      const socket = connect(port, '127.0.0.1', () => socket.write(request));
      socket.on('error', reject).on('close', resolve);
      socket.on('data', (answer) => {
        if (answer.toString('latin1', 9, 12) !== status)
          return socket.destroy(new Error(`Unexpected answer: ${answer}`));
        answered++;
        if (performance.now() < until) socket.write(request);
        else socket.end();
      });
    });
  await Promise.all(Array.from({ length: CONNECTIONS }, connection));
  return answered;
}
