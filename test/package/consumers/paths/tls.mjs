import { deepStrictEqual, rejects } from 'node:assert';
import { readFileSync } from 'node:fs';
import { createClient } from 'gatepack/client';
import { serve } from './support.mjs';

const [transport, trust] = process.argv.slice(2);
const { url } = await serve((req, res) => req.pipe(res), 'https');
const ownAgent = async () => new (await import('undici')).Agent({ connect: { ca: readFileSync('cert.pem') } });
const dispatcher = trust === 'dispatcher' ? await ownAgent() : undefined;
const client = createClient({ transport, dispatcher, retry: false });
const call = client.post(url, { json: [1] });
if (trust === 'none') await rejects(call, { name: 'NetworkError', kind: 'tls' });
else deepStrictEqual(await (await call).json(), [1]);
await Promise.all([client.close(), dispatcher?.close()]);
