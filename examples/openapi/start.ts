import { issueKey, MemoryKeyStore } from 'gatepack';
import { closeOnSignal, exitWith, listen } from '../listen.js';
import { createBookshop } from './app.js';

const keys = new MemoryKeyStore();
const { key } = await issueKey(keys, { name: 'demo', companyId: 'acme', permissions: ['books:write'] });
const { url, close } = await listen(await createBookshop(keys), Number(process.env.PORT ?? 3000)).catch(exitWith);
closeOnSignal(close);
console.log(`The API's docs are at ${url}/docs. A key that lasts until this process ends: ${key}`);
