import { withTimeout } from '../../core/async.js';
import { steadyClock } from '../../core/clock.js';
import { type Connection, LUA_NOW, type Subscriber, type Subscription, script } from './connection.js';

/** A decision on one circuit. Times are in milliseconds on Redis's clock. */
export interface Decision {
  readonly name: string;
  readonly open: boolean;
  readonly forced: boolean;
  readonly openings: number;
  /** When it was made. The latest one stands, except that only a manual one undoes a forced one. */
  readonly at: number;
  readonly until: number;
  /** The one instance that may send probes. */
  readonly prober: string;
}

/** Format 1: a decision as JSON, under its circuit's name in one hash. */
export interface Notice extends Decision {
  /** Rises with every write. */
  readonly revision: number;
  /** How often the right to probe has changed hands since the decision. */
  readonly handovers: number;
  /** An instance that has traffic, and is waiting for the prober's answer. */
  readonly wantedBy?: string;
}

type Request =
  | { do: 'decide'; name: string; decision: Decision; manual: boolean }
  | { do: 'ask' | 'keep'; name: string; by: string }
  | { do: 'hand'; name: string; by: string; to: string };

/** A prober that leaves a question unanswered for this long is taken to be gone. */
const SILENCE_MS = 1000;
/** After this long, a decision that is not forced is forgotten. */
const KEEP_MS = 86_400_000;

const WRITE = script(`${LUA_NOW}
now = math.floor(now)
local request = cjson.decode(ARGV[2])
local stored = redis.call('HGET', KEYS[1], request.name)
local notice = stored and cjson.decode(stored)
local revision = math.max(now, notice and notice.revision + 1 or 0)
local function handTo(instance)
  notice.prober, notice.handovers, notice.wantedBy, notice.wantedAt = instance, notice.handovers + 1, nil, nil
end

if request['do'] == 'decide' then
  local stands = notice and (notice.at > request.decision.at or (notice.forced and not request.manual))
  if not stands then
    notice = request.decision
    notice.handovers = 0
  end
elseif not notice then
  return string.format('{"now":%d,"notices":[]}', now)
elseif request['do'] == 'ask' then
  if notice.open and notice.prober ~= request.by then
    notice.wantedBy, notice.wantedAt = request.by, notice.wantedAt or now
    if now - notice.wantedAt > ${SILENCE_MS} then handTo(request.by) end
  end
elseif notice.prober == request.by then
  if request.to then handTo(request.to) else notice.wantedBy, notice.wantedAt = nil, nil end
end

local sample = redis.call('HRANDFIELD', KEYS[1], 3, 'WITHVALUES')
for i = 1, #sample, 2 do
  local other = cjson.decode(sample[i + 1])
  if not other.forced and now - other['until'] > ${KEEP_MS} then redis.call('HDEL', KEYS[1], sample[i]) end
end

notice.revision = revision
stored = cjson.encode(notice)
redis.call('HSET', KEYS[1], request.name, stored)
redis.call('PUBLISH', ARGV[1], stored)
return string.format('{"now":%d,"notices":[', now) .. stored .. ']}'`);

const READ = script(`${LUA_NOW}
return string.format('{"now":%d,"notices":[', now) .. table.concat(redis.call('HVALS', KEYS[1]), ',') .. ']}'`);

/** The place in Redis where a fleet posts the state of its circuits. */
export class BreakerTable {
  readonly #connection: Connection;
  readonly #key: string;
  readonly #channel: string;
  readonly #timeoutMs: number;
  #clockOffset = Date.now() - steadyClock.now();

  constructor(connection: Connection, prefix: string, timeoutMs: number) {
    this.#connection = connection;
    this.#key = `${prefix}breakers:v1`;
    this.#channel = connection.keyPrefix + this.#key;
    this.#timeoutMs = timeoutMs;
  }

  /** Redis's time, as of its last answer. */
  now(): number {
    return Math.round(steadyClock.now() + this.#clockOffset);
  }

  readAll(): Promise<Notice[]> {
    return this.#receive(this.#connection.run(READ, this.#key, []));
  }

  /** Returns what stands afterwards, or nothing if Redis has no decision on that circuit. */
  async write(request: Request): Promise<Notice | undefined> {
    return (await this.#receive(this.#connection.run(WRITE, this.#key, [this.#channel, JSON.stringify(request)])))[0];
  }

  subscribe(subscriber: Subscriber): Subscription {
    const { confirm, close } = this.#connection.subscribe(this.#channel, subscriber);
    return { confirm: () => withTimeout(confirm(), this.#timeoutMs, 'Subscribing'), close };
  }

  async #receive(reply: Promise<unknown>): Promise<Notice[]> {
    const { now, notices } = JSON.parse(String(await withTimeout(reply, this.#timeoutMs, 'The Redis command')));
    this.#clockOffset = now - steadyClock.now();
    return notices;
  }
}
