import { createRequire } from 'node:module';
import { parseArgs } from 'node:util';
import { explain } from '../core/report.js';
import { closest } from '../core/text.js';
import { type Command, FLAGS, type Flag, type Flags, REPEATABLE, type Terminal, UsageError } from './command.js';
import { COMMANDS } from './commands.js';
import { columns } from './output.js';

/** Runs the command, and returns its exit code. */
export async function main(args: string[], terminal: Terminal): Promise<number> {
  try {
    await dispatch(args, terminal);
    return 0;
  } catch (error) {
    terminal.warn(`gatepack: ${explain(error)}`);
    return error instanceof UsageError ? 2 : 1;
  }
}

const OPTIONS = Object.fromEntries(
  Object.entries(FLAGS).map(([name, [value]]) => [name, { type: value === undefined ? 'boolean' : 'string' } as const]),
);

// Stray words are never repeated in a message: one may be a key.
async function dispatch(args: string[], terminal: Terminal): Promise<void> {
  const { positionals, tokens, values } = parseArgs({ args, options: OPTIONS, strict: false, tokens: true });
  if (values.version) return terminal.print(createRequire(import.meta.url)('../../package.json').version);
  const wantsHelp = values.help || values.h || positionals[0] === 'help';
  const words = positionals.slice(positionals[0] === 'help' ? 1 : 0);
  const name = words.splice(0, words[0] === 'keys' || words[0] === 'companies' ? 2 : 1).join(' ');
  const command = COMMANDS.get(name);
  if (wantsHelp || args.length === 0) return terminal.print(command === undefined ? overview() : helpOn(name, command));
  if (command === undefined) {
    const guess = closest(name, [...COMMANDS.keys()]) ?? closest(`keys ${name}`, [...COMMANDS.keys()]);
    throw new UsageError(`There is no such command. ${guess ? `Did you mean "${guess}"?` : 'See "gatepack --help".'}`);
  }

  const flags: Record<string, unknown> = {};
  for (const token of tokens) if (token.kind === 'option') addFlag(flags, name, command, token);
  if (
    words.length > (command.argument === undefined ? 0 : 1) ||
    (words.length === 0 && command.argument?.startsWith('<'))
  ) {
    throw new UsageError(`Usage: ${usage(name, command)}. Put quotes around a value that has spaces.`);
  }
  await command.run(words[0] ?? '', flags as Flags, terminal);
}

function addFlag(
  flags: Record<string, unknown>,
  commandName: string,
  command: Command,
  token: { name: string; value?: string; inlineValue?: boolean },
): void {
  const { name, value, inlineValue } = token;
  if (!command.flags.includes(name as Flag)) {
    const guess = closest(name, command.flags);
    const hint = guess === undefined ? `See "gatepack ${commandName} --help".` : `Did you mean --${guess}?`;
    throw new UsageError(`"${commandName}" has no flag --${name.slice(0, 20)}. ${hint}`);
  }
  const [kind] = FLAGS[name as Flag];
  if (kind === undefined && value !== undefined) throw new UsageError(`--${name} takes no value.`);
  if (kind !== undefined && (!value || (!inlineValue && value.startsWith('--'))))
    throw new UsageError(`--${name} needs a value: <${kind}>.`);
  const repeatable = REPEATABLE.some((flag) => flag === name);
  if (!repeatable && name in flags) throw new UsageError(`--${name} is given twice.`);
  flags[name] = repeatable ? [flags[name] ?? [], value].flat() : (value ?? true);
}

function usage(name: string, { argument }: Command): string {
  return ['gatepack', name, argument, '[flags]'].filter(Boolean).join(' ');
}

function overview(): string {
  const rows = Array.from(COMMANDS, ([name, { argument = '', summary }]) => [`  ${name} ${argument}`, summary]);
  return `Manages the API keys and the companies, and reads the usage, in a SQLite file or a PostgreSQL database.

Usage: gatepack <command> [flags]

${columns(rows)}

Example: gatepack keys create --db keys.db --company acme --name ci --permission orders:write --expires 90d

"gatepack <command> --help" lists a command's flags. Exit codes: 0 done, 1 failed, 2 wrong usage.`;
}

function helpOn(name: string, command: Command): string {
  const rows = command.flags.map((flag) => [
    `  --${flag}${FLAGS[flag][0] ? ` <${FLAGS[flag][0]}>` : ''}`,
    FLAGS[flag][1],
  ]);
  return [`${command.summary}.`, `Usage: ${usage(name, command)}`, columns(rows), command.notes]
    .filter(Boolean)
    .join('\n\n');
}
