import type { VNode } from 'preact';
import { Code } from '../../ui/code.js';
import { Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';

/** A schema that is function libraries, from the statements that loaded and deleted them. */
export function Libraries({ statements }: { statements: string[] }): VNode {
  const libraries = new Map<string, string>();
  for (const statement of statements) {
    const [, deleted = ''] = /^FUNCTION DELETE (\w+)/.exec(statement) ?? [];
    const [code, name] = /#!.*?\sname=["']?(\w+)[\s\S]*/i.exec(statement) ?? [];
    if (code && name) libraries.set(name, code);
    else libraries.delete(deleted);
  }
  if (libraries.size === 0) {
    return (
      <Card flush>
        <Empty icon="layers" title="No function libraries" text="Load one with FUNCTION LOAD. Keys need no schema." />
      </Card>
    );
  }
  return (
    <>
      {[...libraries].map(([name, code]) => (
        <Card key={name} title={name}>
          <Code label={`library ${name}`} text={code} />
        </Card>
      ))}
    </>
  );
}
