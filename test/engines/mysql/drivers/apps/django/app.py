import manage
from django.db import transaction
from notes.models import Note
from serve import serve


def transact(title, ending):
    with transaction.atomic():
        Note.objects.create(title=title)
        count = Note.objects.filter(title=title).count()
        transaction.set_rollback(ending == "rollback")
        return [count]


serve(
    {
        "add": lambda title: [Note.objects.create(title=title).id],
        "rename": lambda id, title: [Note.objects.filter(id=id).update(title=title)],
        "remove": lambda id: Note.objects.filter(id=id).delete()[:1],
        "titles": lambda: Note.objects.order_by("id").values_list("title", flat=True),
        "transact": transact,
    }
)
