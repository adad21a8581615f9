import { setTimeout as sleep } from 'node:timers/promises';
import { PostgresUsageStore } from 'gatepack/postgres';
import pg from 'pg';

/**
 * Sends each order to two instances at once, and repeats it until it has been placed, while the last instance is killed
 * again and again. One tenant keeps away from that instance, so its count must be exact. Then that instance is shut down
 * gracefully, which must leave a third tenant's count exact too. It gives the faults that it finds.
 */
export async function checkBilling({ instances, tenants, downstream, databaseUrl }) {
  const faults = [];
  const tallies = tenants.map(() => ({ placed: 0, replayed: 0, lost: 0, left: 0 }));
  let running = true;
  let serial = 0;

  const order = (tenant, sku, port, signal) =>
    fetch(`http://127.0.0.1:${port}/orders`, {
      method: 'POST',
      headers: {
        'x-api-key': tenant.key,
        'x-request-id': `${tenant.companyId}.${sku}`,
        'idempotency-key': sku,
        'content-type': 'application/json',
      },
      body: JSON.stringify({ sku, quantity: 1 }),
      signal,
    });

  /** `isGraceful` says that a request which is cut off cannot have been started. */
  async function place(tenant, tally, ports, isGraceful) {
    const sku = `soak-${serial++}`;
    let lost = 0;
    const send = async (port) => {
      try {
        const answer = await order(tenant, sku, port);
        await answer.text();
        if (answer.status === 201) tally[answer.headers.has('idempotent-replayed') ? 'replayed' : 'placed']++;
        return answer.status === 201;
      } catch (error) {
        if (!isGraceful && error.cause?.code !== 'ECONNREFUSED') lost++;
        return false;
      }
    };
    const sendTwice = async () => (await Promise.all(ports.map(send))).includes(true);
    for (let tries = 0; !(await sendTwice()); tries++) {
      if (tries === 100) return faults.push('an order was never placed');
      await sleep(100);
    }
    await send(ports[0]);
    tally.lost += lost;
    const runs = downstream.runs.get(sku)?.size ?? 0;
    if (runs < 1 || runs > 1 + lost) faults.push(`an order ran ${runs} times, with ${lost} of its requests cut off`);
  }

  const clients = Array.from({ length: 8 }, async (_, index) => {
    const which = index % 2;
    while (running) await place(tenants[which], tallies[which], [instances[0].port, instances[1 + which].port]);
  });
  for (let kills = 0; kills < 3; kills++) {
    await sleep(1500).then(() => instances[2].kill());
    await instances[2].start();
  }
  running = false;
  await Promise.all(clients);

  running = true;
  const ports = [instances[0].port, instances[2].port];
  const steady = Array.from({ length: 4 }, async () => {
    while (running) await place(tenants[2], tallies[2], ports, true);
  });
  for (let shutdowns = 0; shutdowns < 2; shutdowns++) {
    // A client leaves just as the shutdown begins. It pays, and its key must be free for the retry.
    const [sku, leaver] = [`soak-${serial++}`, new AbortController()];
    downstream.hangsOn = sku;
    order(tenants[2], sku, ports[1], leaver.signal).catch(() => {});
    for (let tries = 0; !downstream.runs.has(sku) && tries < 500; tries++) await sleep(10);
    leaver.abort();
    await instances[2].shutDown();
    downstream.hangsOn = undefined;
    const { status } = await order(tenants[2], sku, ports[0]);
    if (status !== 201) faults.push(`the retry of an order that a shutdown cut short got ${status}`);
    tallies[2].left++;
    tallies[2].placed++;
    await instances[2].start();
  }
  running = false;
  await Promise.all(steady);

  const pool = new pg.Pool({ connectionString: databaseUrl });
  const store = await PostgresUsageStore.open(pool);
  for (const [index, { placed, replayed, lost, left }] of tallies.entries()) {
    const records = await store.list({ companyId: tenants[index].companyId });
    const used = records.reduce((sum, record) => sum + record.used, 0);
    console.log(
      `Billing: ${placed} orders placed, ${replayed} replayed, ${lost} requests cut off, ${left} abandoned, ${used} counted`,
    );
    if (!(used >= placed + left && used <= placed + left + lost && replayed > 0))
      faults.push('the usage is not what was answered');
  }
  await pool.end();
  return faults;
}
