import { deepStrictEqual, rejects } from 'node:assert';
import { connect } from 'node:net';
import { load, serve } from './support.mjs';

const [transport, proxyScheme, source, format] = process.argv.slice(2);
const { createClient } = await load('client', format);

const answer = (_req, res) => res.end('origin');
const [plain, secure] = [await serve(answer), await serve(answer, 'https')];
const isAnn = (req) => req.headers['proxy-authorization'] === `Basic ${btoa('ann:secret')}`;
const tunnels = [];
const proxy = await serve((req, res) => res.writeHead(isAnn(req) ? 200 : 407).end('proxy'), proxyScheme);
proxy.server.on('connect', (req, socket) => {
  socket.on('error', () => {});
  if (!isAnn(req)) return socket.end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n');
  const { port } = [plain, secure].find((origin) => req.url === `127.0.0.1:${origin.port}`);
  tunnels.push(port);
  socket.write('HTTP/1.1 200 OK\r\n\r\n');
  const onward = connect(port, '127.0.0.1').on('error', () => {});
  socket.pipe(onward.unref()).pipe(socket);
});

function clientWith(password) {
  const url = proxy.url.replace('//', `//ann:${password}@`);
  if (source === 'url') return createClient({ transport, proxy: url });
  Object.assign(process.env, { http_proxy: url, https_proxy: url, no_proxy: '', NO_PROXY: '' });
  return createClient({ transport, proxy: 'env' });
}

const [ann, stranger] = [clientWith('secret'), clientWith('wrong')];
deepStrictEqual([await (await ann.get(secure.url)).text(), tunnels], ['origin', [secure.port]]);
// A proxy that is itself reached by TLS is asked for a tunnel for plain http too.
deepStrictEqual(await (await ann.get(plain.url)).text(), proxyScheme === 'https' ? 'origin' : 'proxy');
for (const { url } of [plain, secure]) await rejects(stranger.get(url), { kind: 'proxy_auth', attempts: 1 });
await Promise.all([ann.close(), stranger.close()]);
