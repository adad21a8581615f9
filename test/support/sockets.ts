import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { WebSocket } from 'ws';

/** Starts a server for the length of a test, and gives its ws:// address. */
export async function serveSockets(server) {
  const sockets = new Set();
  server.on('connection', (socket) => sockets.add(socket));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return `ws://127.0.0.1:${server.address().port}`;
}

/** Opens a WebSocket. It gives the socket with its first message, the HTTP answer that refused it, or 0 if it closed first. */
export function open(url, headers, protocols = []) {
  const socket = new WebSocket(url, protocols, { headers }).on('error', () => {});
  return new Promise((resolve) => {
    socket.once('message', (data) => resolve({ status: 101, socket, greeting: `${data}` }));
    socket.once('close', () => resolve({ status: 0 }));
    socket.once('unexpected-response', async (_req, res) => {
      const body = await text(res);
      resolve({
        status: res.statusCode,
        headers: res.headers,
        json: body.startsWith('{') ? JSON.parse(body) : undefined,
      });
    });
  });
}
