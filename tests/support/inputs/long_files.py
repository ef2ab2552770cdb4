"""Files of any length, for the benchmark and the tests of size."""

import datetime
import io
from email.message import EmailMessage

from tests.support.inputs import documents


def sheet(rows):
    """As Excel saves one: with shared strings, and a date and an amount in each row."""
    import xlsxwriter

    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        day, money = (book.add_format({"num_format": code}) for code in ("dd/mm/yyyy", "0.00;[Red]0.00"))
        (sales := book.add_worksheet("Sales")).write_row(0, 0, ["Day", "Order", "Units", "Profit"])
        for row in range(1, rows + 1):
            sales.write_datetime(row, 0, datetime.date(2026, 1, 1) + datetime.timedelta(row % 365), day)
            sales.write_string(row, 1, f"K{row}")
            sales.write_number(row, 2, row % 9)
            sales.write_number(row, 3, row % 99_991 / 100 - 20, money)
    return file.getvalue()


def mail(attachments):
    """Half are letters of 500 paragraphs, and half are sheets of 2,000 rows."""
    message = EmailMessage()
    message["From"], message["Subject"] = "ann@example.com", "The year's files"
    message.set_content("Here they are.")
    files = {"docx": documents.docx(500), "xlsx": sheet(2000)}
    for number in range(attachments):
        kind = [*files][number % 2]
        message.add_attachment(files[kind], "application", "octet-stream", filename=f"{number + 1}.{kind}")
    return message.as_bytes()


def report(pages):
    """A PDF with two columns of prose and a ruled table on each page."""

    def page(canvas):
        canvas.setFont("Helvetica", 10)
        for x in (40, 310):
            for row in range(36):
                canvas.drawString(
                    x, 760 - 12 * row, f"and the work on line {row} went on as it had been planned"
                )
        canvas.grid(range(40, 561, 130), range(60, 261, 20))
        for cell in range(40):
            canvas.drawString(46 + 130 * (cell % 4), 66 + 20 * (cell // 4), f"{cell * 1.25:.2f}")

    return documents.pdf(*[page] * pages)
