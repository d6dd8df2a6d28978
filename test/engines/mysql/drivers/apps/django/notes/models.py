from django.db import models


class Note(models.Model):
    title = models.CharField(max_length=255, db_index=True)

    class Meta:
        db_table = "notes"
