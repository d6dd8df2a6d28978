import { signal } from '@preact/signals';
import { type ComponentChildren, Fragment, type VNode } from 'preact';
import { useId, useLayoutEffect, useRef } from 'preact/hooks';
import type { FormValues } from '../lib/form-values.js';
import { Button } from './button.js';
import { Field } from './fields.js';
import { Form } from './form.js';

let opened = 0;
const current = signal<VNode | undefined>(undefined);

/** Shows a dialog, in place of any that is open. */
export function openDialog(dialog: VNode): void {
  current.value = <Fragment key={++opened}>{dialog}</Fragment>;
}

export function closeDialog(): void {
  current.value = undefined;
}

// A dialog must not outlast the page, or the project, that it is about.
addEventListener('popstate', closeDialog);

export function DialogHost(): VNode | undefined {
  return current.value;
}

interface DialogProps {
  title: string;
  wide?: boolean;
  children: ComponentChildren;
}

export function Dialog({ title, wide, children }: DialogProps): VNode {
  const element = useRef<HTMLDialogElement>(null);
  const titleId = useId();
  useLayoutEffect(() => {
    const dialog = element.current;
    dialog?.showModal();
    // Closing it, and not just removing it, hands the focus back.
    return () => dialog?.close();
  }, []);
  const onClose = (event: Event): void => {
    if ((event.target as Element).isConnected) closeDialog();
  };
  return (
    <dialog ref={element} class={wide ? 'wide' : ''} aria-labelledby={titleId} onClose={onClose}>
      <h2 id={titleId}>{title}</h2>
      {children}
      <div class="dialog-close">
        <Button kind="quiet" icon="close" label="Close" onClick={closeDialog} />
      </div>
    </dialog>
  );
}

/** The foot of a dialog that only tells something. */
export function Done(): VNode {
  return (
    <div class="form-actions">
      <Button kind="primary" onClick={closeDialog}>
        Done
      </Button>
    </div>
  );
}

interface FormDialogProps extends DialogProps {
  action: string;
  danger?: boolean;
  /** A name that must be typed first, for what cannot be undone. */
  confirmName?: string;
  done?: string;
  /** It may open the next dialog; otherwise this one closes when it has succeeded. */
  onSubmit(values: FormValues): Promise<unknown>;
}

export function FormDialog({ title, wide, children, confirmName, onSubmit, ...form }: FormDialogProps): VNode {
  const submit = async (values: FormValues): Promise<void> => {
    if (confirmName && values.text('confirmation') !== confirmName) throw new Error(`Type ${confirmName} to confirm.`);
    const mine = current.value;
    await onSubmit(values);
    if (current.value === mine) closeDialog();
  };
  return (
    <Dialog title={title} wide={wide}>
      <Form {...form} onSubmit={submit} onCancel={closeDialog}>
        {children}
        {confirmName && <Field name="confirmation" label={`Type ${confirmName} to confirm`} required />}
      </Form>
    </Dialog>
  );
}

/** Asks before something is destroyed. */
export function confirm({ text, ...dialog }: Omit<FormDialogProps, 'children'> & { text: ComponentChildren }): void {
  openDialog(
    <FormDialog danger {...dialog}>
      <div class="muted stack">{text}</div>
    </FormDialog>,
  );
}
