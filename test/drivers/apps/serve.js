/**
 * Each sample application reads commands, one a line with tabs between the words, and answers `ok <result>` or
 * `error <sqlstate> <message> <hint>`. All know these, on the table `notes`:
 *
 *   add <title>                        the new id
 *   rename <id> <title>, remove <id>
 *   titles                             every title
 *   transact <title> commit|rollback   adds a note, and counts those of its title before the transaction ends
 *   crowd                              eight callers at once transact eight times each
 */
import { createInterface } from 'node:readline';

export async function serve(commands) {
  for await (const line of createInterface(process.stdin)) {
    const [name, ...words] = line.split('\t');
    try {
      const result = await (name === 'crowd' ? crowd(commands) : commands[name](...words));
      console.log(`ok ${[result].flat(2).join('|')}`);
    } catch (error) {
      const { code, message, hint } = error.cause ?? error.original ?? error;
      console.log(`error ${code} ${message} ${hint}`.replaceAll('\n', ' '));
    }
  }
}

function crowd({ transact }) {
  const work = async (_, caller) => {
    const counts = [];
    for (let turn = 0; turn < 8; turn++) {
      const ending = turn % 2 ? 'commit' : 'rollback';
      counts.push(await transact(`${ending} ${caller}.${turn}`, ending));
    }
    return counts;
  };
  return Promise.all(Array.from({ length: 8 }, work));
}

/** Makes the `transact` command for a library that rolls back when its callback throws. */
export function transactWith(transaction, addAndCount) {
  return async (title, ending) => {
    const abort = new Error('rolled back on purpose');
    let count;
    await transaction(async (scope) => {
      count = await addAndCount(scope, title);
      if (ending === 'rollback') throw abort;
    }).catch((error) => {
      if (error !== abort) throw error;
    });
    return count;
  };
}
